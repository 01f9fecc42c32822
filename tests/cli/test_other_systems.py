"""What needs no server runs on Windows and macOS, as far as Linux can stand in for them."""

import json
import subprocess
import sys
import tomllib

import pandas as pd
import pyreadstat
import pytest
from packaging.requirements import Requirement

from tests.processes import BIN, environment, error_line, output
from tests.walking import EXAMPLES

# Each is run as every Python process starts.
WINDOWS = """
import os, select, sys
import filelock, platformdirs, psutil, subprocess  # these have code of their own for Windows
sys.modules.update(dict.fromkeys(["fcntl", "resource", "pwd", "grp", "uvloop"]))
del os.geteuid, os.getuid, os.nice, select.poll
"""
MACOS = """
import resource
def refuse(*_):
    raise ValueError("current limit exceeds maximum limit")
resource.setrlimit = refuse
"""


@pytest.fixture
def run_on(tmp_path):
    def run(system, program, *arguments):
        (hooks := tmp_path / "hooks").mkdir(exist_ok=True)
        (hooks / "sitecustomize.py").write_text(system)
        env = environment() | {"PYTHONPATH": str(hooks)}
        command = [sys.executable, BIN / program, *map(str, arguments)]
        return subprocess.run(command, env=env, cwd=tmp_path, capture_output=True, text=True)

    return run


@pytest.mark.parametrize("system", [WINDOWS, MACOS], ids=["Windows", "macOS"])
def test_an_spss_file_is_analysed_and_no_app_py_beside_it_is_run(run_on, tmp_path, system):
    people = pd.read_csv(EXAMPLES.parent / "tests/data/files/people.csv")
    pyreadstat.write_sav(people, tmp_path / "people.sav")
    (tmp_path / "app.py").write_text("open('ran', 'w')")
    options = "--arm", "allocated", "--outcome", "sbp12", "--json"

    found = json.loads(output(run_on(system, "rebandit", "analyze", "people.sav", *options)))

    assert [arm["participants"] for arm in found["arms"]] == [30, 30]
    assert not (tmp_path / "ran").exists()


@pytest.mark.slow
def test_on_windows_a_study_can_be_designed(run_on):
    protocol, few = ["--protocol", EXAMPLES / "walking.toml"], ["--trials", 1, "--jobs", 1]
    steps = [
        ["synthetic", *protocol, "--participants", 8, "--out", "pilot.csv"],
        ["priors", "pilot.csv", *protocol, "--out", "next.toml"],
        ["power", *protocol, "--effect", 0.2],
        ["experiment", *protocol, *few, "--participants", 4, "--policies", "random", "--out", "x"],
    ]

    said = "".join(output(run_on(WINDOWS, "rebandit-sim", *step)) for step in steps)

    assert "participants give" in said


@pytest.mark.parametrize("command", [["rebandit", "serve"], ["rebandit-sim", "demo", "--days", 1]])
def test_on_windows_serving_points_to_wsl_or_docker(run_on, command):
    assert "WSL or Docker" in error_line(run_on(WINDOWS, *command))


def test_windows_is_not_asked_to_install_uvloop():
    project = tomllib.loads((EXAMPLES.parent / "pyproject.toml").read_text())["project"]

    (uvloop,) = (r for r in map(Requirement, project["dependencies"]) if r.name == "uvloop")

    assert not uvloop.marker.evaluate({"sys_platform": "win32"})
    assert uvloop.marker.evaluate({"sys_platform": "linux"})
