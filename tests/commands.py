"""The commands, run within the test's own process, which saves a second each."""

from typer.testing import CliRunner

from app.cli.commands import commands as _rebandit
from simulator.cli.commands import commands as _rebandit_sim


def _invoke(commands, arguments, settings=None):
    env = {f"REBANDIT_{name.upper()}": str(value) for name, value in (settings or {}).items()}
    result = CliRunner().invoke(
        commands, list(map(str, arguments)), env=env, catch_exceptions=False
    )
    assert result.exit_code == 0, result.output
    return result


def rebandit(*arguments, **settings):
    return _invoke(_rebandit, arguments, settings)


def rebandit_sim(*arguments, **settings):
    return _invoke(_rebandit_sim, arguments, settings)
