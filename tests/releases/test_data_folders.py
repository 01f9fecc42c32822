"""A data folder is too large to commit, so the released code, taken from git, writes one."""

import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from app.postgres.embedded import EmbeddedPostgres
from tests.harness import Service, expect, report
from tests.messy import mismatches
from tests.processes import output, run, serving
from tests.releases.eventful import play_eventful_trial
from tests.releases.surface import RELEASES
from tests.releases.test_stored_trials import as_released

COMMITS = {
    "0.1.0": "838e5bcf80c7c50949e2065cf47c26836fa68954",
    "0.2.0": "c936563cc6ab18365697a64c66df1dedfc04ecd8",
    "0.3.0": "4ef9aaad50a7e3e279b35bf59ce700138005885d",
    "0.4.0": "38258a8f2c16f721dfb06b3974478f05f347a3b1",
}
REWARDS = [0, 3, 2, 1, 3, 3, 0]


@contextmanager
def serving_release(release, tmp_path):
    """Yields the released service, with its data in the folder `data`."""
    command = ["git", "archive", COMMITS[release], "app", "migrations"]
    archive = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True)
    if archive.returncode:
        pytest.skip(f"release {release} is not in this copy's git history")
    subprocess.run(["tar", "-x", "-C", tmp_path], input=archive.stdout, check=True)
    with pytest.MonkeyPatch.context() as patched:
        patched.setenv("PYTHONPATH", str(tmp_path))
        patched.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
        with serving(data_dir=tmp_path / "data", cold=True) as started:
            yield Service(started.url, EmbeddedPostgres(tmp_path / "data").url())
    assert list(tmp_path.glob("app/__pycache__/server.*")), "it was not the release that ran"


def test_every_recorded_release_has_its_commit():
    assert list(COMMITS) == [folder.name for folder in RELEASES]


@pytest.mark.parametrize("release", COMMITS)
def test_a_released_data_folder_is_upgraded_in_mid_trial(release, study, tmp_path):
    undisturbed, folder = study.play(REWARDS), tmp_path / "data"
    with serving_release(release, tmp_path) as before:
        trial = before.study()
        answers = trial.play(REWARDS[:4])
        eventful, fingerprints = play_eventful_trial(before) if release > "0.1.0" else (None, [])

    with serving(data_dir=folder) as after:
        url = EmbeddedPostgres(folder).url()
        trial.service = Service(after.url, url)
        answers += trial.play(REWARDS[4:], first=5)

        assert as_released(undisturbed, answers) == answers
        assert expect(trial.decide(2, report(REWARDS[1])), 200) == undisturbed[1]
        assert "Everything matches" in output(run("rebandit", "verify", trial.id, data_dir=folder))
        assert [
            found for line in fingerprints for found in mismatches(url, eventful.id, line)
        ] == []
