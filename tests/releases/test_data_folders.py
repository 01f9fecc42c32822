"""A data folder is too large to commit, so the released code, taken from git, writes one."""

import subprocess
from pathlib import Path

import pytest

from app.postgres.embedded import EmbeddedPostgres
from tests.harness import Service, expect, report
from tests.processes import output, run, serving
from tests.releases.test_stored_trials import as_released

COMMITS = {"0.1.0": "838e5bcf80c7c50949e2065cf47c26836fa68954"}
REWARDS = [0, 3, 2, 1, 3, 3, 0]


@pytest.fixture(params=COMMITS)
def released_code(request, tmp_path):
    command = ["git", "archive", COMMITS[request.param], "app", "migrations"]
    archive = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True)
    if archive.returncode:
        pytest.skip(f"release {request.param} is not in this copy's git history")
    subprocess.run(["tar", "-x", "-C", tmp_path], input=archive.stdout, check=True)
    return tmp_path


def test_a_released_data_folder_is_upgraded_in_mid_trial(released_code, study, monkeypatch):
    undisturbed, folder = study.play(REWARDS), released_code / "data"
    url = EmbeddedPostgres(folder).url()

    with monkeypatch.context() as patched:
        patched.setenv("PYTHONPATH", str(released_code))
        patched.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
        with serving(data_dir=folder) as before:
            trial = Service(before.url, url).study()
            answers = trial.play(REWARDS[:4])
    assert list(released_code.glob("app/__pycache__/server.*")), "it was not the release that ran"
    with serving(data_dir=folder) as after:
        trial.service = Service(after.url, url)
        answers += trial.play(REWARDS[4:], first=5)

        assert as_released(undisturbed, answers) == answers
        assert expect(trial.decide(2, report(REWARDS[1])), 200) == undisturbed[1]
        assert "Everything matches" in output(run("rebandit", "verify", trial.id, data_dir=folder))
