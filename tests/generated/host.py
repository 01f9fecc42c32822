"""The process that holds the service under test. It runs whichever release is on its path.

It reads one call a line, as JSON, and writes each result in the same way.
"""

import json
import sys
from contextlib import ExitStack

from threadpoolctl import threadpool_limits
from typer.testing import CliRunner

import app
from app.cli.commands import commands
from app.trial.assignment import draw
from tests.harness import running_service

_HONEST_DRAW = draw._draw
_SEEDS = 2**53
_running = ExitStack()


def folder():
    return app.__path__[0]


def serve(database_url):
    stop()
    return _running.enter_context(running_service(database_url, tick_seconds=3_600)).url


def stop():
    _running.close()


def command(database_url, *arguments):
    result = CliRunner().invoke(commands, arguments, env={"REBANDIT_DATABASE_URL": database_url})
    failure = repr(result.exception) if result.exit_code else ""
    return {"status": result.exit_code, "body": result.output + failure}


def force_draw(study_seed, participant, index, action):
    """Give one point the draw that leads to this action, and leave every other draw alone."""
    honest = draw.draw_for(study_seed, participant, index)
    seed = 0 if action else _SEEDS - 1

    def forced(*arguments):
        drawn = _HONEST_DRAW(*arguments)
        return draw.Draw(seed, seed / _SEEDS) if drawn == honest else drawn

    draw._draw = forced


def free_draws():
    draw._draw = _HONEST_DRAW


if __name__ == "__main__":
    with threadpool_limits(1), _running:
        for line in sys.stdin:
            name, *arguments = json.loads(line)
            print(json.dumps(globals()[name](*arguments)), flush=True)
