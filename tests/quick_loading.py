"""A plugin that collects no garbage while the tests and their libraries load, as commands do."""

import gc

import pytest

gc.disable()


@pytest.hookimpl(wrapper=True)
def pytest_runtestloop():
    gc.freeze()  # or full collections would keep walking through the libraries
    gc.set_threshold(20_000)  # as in a worker
    gc.enable()
    return (yield)
