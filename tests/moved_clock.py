"""A live clock that a test can put forward, for instances in other processes."""

import os
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path


class MovedClock:
    """Real time plus the seconds in a file. Start instances with the setting `test_clock=path`."""

    def __init__(self, path):
        self.path = path

    def now(self):
        return datetime.now(UTC) + timedelta(seconds=float(self.path.read_text()))

    def set(self, moment):
        draft = self.path.with_suffix(".new")
        draft.write_text(str((moment - datetime.now(UTC)).total_seconds()))
        draft.replace(self.path)


def follow_moved_clock():
    """In a forked command. The service itself has no such setting."""
    if path := os.environ.get("REBANDIT_TEST_CLOCK"):
        from app.cli.serving import worker

        worker.Runtime = partial(worker.Runtime, live_time=MovedClock(Path(path)).now)
