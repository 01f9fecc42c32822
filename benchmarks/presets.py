"""The nightly job under each preset and with factors, for participants with 60 synthetic rewards.

python -m benchmarks.presets [PARTICIPANTS ...]
"""

import sys

from benchmarks.bench import new_bench
from benchmarks.scale import last_job_seconds, watch


def nightly_seconds(participants, preset, factors=False):
    with new_bench() as bench:
        bench.study("large", participants, 58, preset, factors)
        bench.settle()
        with bench.serving() as served:
            watch(served, "posterior")
            bench.add_points("large", (59, 60))
            bench.settle()
            watch(served, "posterior")
        return last_job_seconds(bench)


if __name__ == "__main__":
    for size in map(int, sys.argv[1:] or (1_000, 10_000, 100_000)):
        old, new = (nightly_seconds(size, preset) for preset in ("recommended", "recommended-2"))
        factors = nightly_seconds(size, "recommended-2", factors=True)
        print(
            f"{size:>8,} participants: {old:.2f} s, and {new:.2f} s: {new / old:.2f} times; "
            f"with factors, {factors:.2f} s",
            flush=True,
        )
