"""End a command with the service that started it, however that service ends."""

import os
import signal
import sys
from threading import Thread


def end_when_input_closes() -> None:
    """Have this process end as soon as the one that holds its standard input has gone.

    If it leads a process group, as it does when the service starts it, its workers end with it.
    """
    Thread(target=_wait_and_exit, daemon=True).start()


def _wait_and_exit() -> None:
    """Wait for the end of standard input, and then end the workers and this process."""
    while os.read(sys.stdin.fileno(), 1024):
        pass
    if os.getpgrp() == os.getpid():
        # Not SIGKILL: joblib's tracker ignores this one, frees what the workers shared, and ends.
        os.killpg(os.getpgrp(), signal.SIGTERM)
    os._exit(1)  # other threads, such as the phones', would otherwise go on
