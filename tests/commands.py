"""The commands, run within the test's own process, which saves a second each."""

from typer.testing import CliRunner

from app.cli.commands import commands as _rebandit
from simulator.cli.commands import commands as _rebandit_sim


def _invoke(commands, arguments):
    result = CliRunner().invoke(commands, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def rebandit(*arguments):
    return _invoke(_rebandit, arguments)


def rebandit_sim(*arguments):
    return _invoke(_rebandit_sim, arguments)
