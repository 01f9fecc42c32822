"""The nightly job under each preset and with factors, for participants with 60 synthetic rewards.

python -m benchmarks.presets [PARTICIPANTS ...]
"""

import sys

from benchmarks.bench import new_bench


def nightly_seconds(participants, preset, factors=False):
    """Return how long the nightly job takes, when each participant has two new rewards of 60."""
    with new_bench() as bench:
        bench.add_study("large", participants, points=58, preset=preset, factors=factors)
        bench.vacuum_and_checkpoint()
        with bench.serving() as service:
            service.run_update("large", "posterior")
            bench.add_points("large", (59, 60))
            bench.vacuum_and_checkpoint()
            service.run_update("large", "posterior")
        return bench.last_job_seconds()


if __name__ == "__main__":
    for size in map(int, sys.argv[1:] or (1_000, 10_000, 100_000)):
        old = nightly_seconds(size, "recommended")
        new = nightly_seconds(size, "recommended-2")
        with_factors = nightly_seconds(size, "recommended-2", factors=True)
        print(
            f"{size:>8,} participants: {old:.2f} s, and {new:.2f} s: {new / old:.2f} times; "
            f"with factors, {with_factors:.2f} s",
            flush=True,
        )
