"""A whole design in memory is the same trial as over HTTP."""

import os

import pytest

from tests.simulator.both_ways import assert_same_both_ways, generated_keys

QUICK = range(4)
SLOW = range(len(QUICK), int(os.environ.get("BOTH_WAYS_PROTOCOLS", 30)))


@pytest.mark.parametrize(
    "seed", [*QUICK, *(pytest.param(seed, marks=pytest.mark.slow) for seed in SLOW)]
)
def test_a_generated_protocol_gives_the_same_decisions_in_memory_as_over_http(service, seed):
    assert_same_both_ways(service, generated_keys(seed), seed)
