"""Importing libraries without the garbage collector, which takes a third of a command's start."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def loading_libraries() -> Iterator[None]:
    """Pause the garbage collector for the block, and exempt what it made from later collections.

    Imported modules live as long as the process, so looking at them again would be wasted.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
