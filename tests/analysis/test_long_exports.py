"""An export that is too long to hold gives the same results, or is refused before it is read."""

import json
import tracemalloc
from contextlib import chdir
from types import SimpleNamespace

import pytest

from app.cli.shared.terminal import CommandError
from benchmarks.analyses import write_trial
from tests.commands import rebandit

PRIMARY = "--people people.csv --outcome sbp@week_12 --controls sbp@baseline,participant_number"


@pytest.fixture
def analyse(tmp_path):
    write_trial(tmp_path, people=40, points=12)

    def run(options):
        with chdir(tmp_path):
            said = rebandit("analyze", "export.csv", *options.split(), "--json").stdout
        return json.loads(said, parse_float=lambda text: f"{float(text):.8g}")

    return run


def read_in_parts(monkeypatch, rows=50):
    monkeypatch.setattr("app.cli.analysis.inputs._BYTES_READ_WHOLE", 0)
    monkeypatch.setattr("app.tabular.reader._BYTES_READ_WHOLE", 1000)
    monkeypatch.setattr("app.tabular.decoding._PIECE_BYTES", 4096)
    monkeypatch.setattr("app.analysis.trial_file._BYTES_SAMPLED", 4096)
    monkeypatch.setattr("app.analysis.trial_file._ROWS_IN_A_PART", rows)


@pytest.mark.parametrize(
    "options",
    [
        f"--arms {PRIMARY} --tipping-point",
        "--arms --component walk --controls participant_number",
        "--component walk --controls steps,site --lag 1",
        f"--component medication --distal {PRIMARY}",
        "--component walk --distal --outcome participant_number",
    ],
)
def test_parts_give_what_the_whole_does(analyse, monkeypatch, options):
    whole = analyse(options)
    read_in_parts(monkeypatch)

    assert analyse(options) == whole


@pytest.mark.slow
def test_comparing_arms_takes_no_more_memory_for_more_points(analyse, monkeypatch, tmp_path):
    read_in_parts(monkeypatch)
    analyse("--arms --component walk")  # loads the libraries
    peaks = []
    for points in (20, 100):
        write_trial(tmp_path, people=40, points=points)
        tracemalloc.start()
        analyse("--arms --component walk")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()

    assert peaks[1] < 1.3 * peaks[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--arms", "name one with --component"),
        ("", "name one with --component"),
        ("--component run", "must be one of 'medication', 'walk'"),
        ("--arms --component walk --controls steps", "row 3, column steps: this participant also"),
    ],
)
def test_a_mistake_is_refused_in_parts_too(analyse, monkeypatch, options, words):
    read_in_parts(monkeypatch)

    with pytest.raises(CommandError, match=words):
        analyse(options)


@pytest.mark.parametrize("separator", [",", ";"])
def test_what_would_not_fit_is_refused(analyse, monkeypatch, tmp_path, separator):
    export = tmp_path / "export.csv"
    export.write_text(export.read_text().replace(",", separator))
    read_in_parts(monkeypatch)
    monkeypatch.setattr("app.analysis.memory._NOT_WORTH_CHECKING", 0)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=100_000))

    with pytest.raises(CommandError, match=r"analysing about \d+ rows needs .* use a machine"):
        analyse("--component walk")
