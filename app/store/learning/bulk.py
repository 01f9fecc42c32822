"""An update's bulk reading and writing, in PostgreSQL's binary format.

Floats cross as their own eight bytes: exact, and many times quicker than as text.
"""

import io
import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection, text

from app.bandit.model import Array
from app.store.id_ranges import IN_RANGE, IdRange

_FLOAT8 = 701  # the type's number
_ELEMENT = np.dtype([("bytes", ">i4"), ("value", ">f8")])
_COPY_START, _COPY_END = b"PGCOPY\n\xff\r\n\0" + bytes(8), b"\xff\xff"
_POSTERIORS_PER_WRITE = 2_000

# One statement, so the rewards claimed are the very rewards read. Each is claimed by name: a
# watermark would skip one that commits after a later one.
# No nested loops: with a young study's stale statistics the planner picks quadratic ones.
_CLAIM_AND_READ = text(f"""
SET LOCAL enable_nestloop = off;
WITH usable AS MATERIALIZED (
    SELECT participant_id, index, d.features, w.engineered_reward, u.index IS NULL AS fresh
    FROM (SELECT * FROM rewards WHERE {IN_RANGE}) w
    JOIN (SELECT * FROM decisions WHERE {IN_RANGE} AND available) d USING (participant_id, index)
    LEFT JOIN (SELECT * FROM reward_uses WHERE {IN_RANGE}) u USING (participant_id, index)
    ORDER BY participant_id, index  -- so that the claims fill their index in order
), claimed AS (
    INSERT INTO reward_uses (study_id, participant_id, index, first_policy_version)
    SELECT :study, participant_id, index, :version FROM usable WHERE fresh
)
SELECT participant_id, count(*) FILTER (WHERE fresh),
       string_agg(int4send(index) || float8send(engineered_reward) || array_send(features), '')
FROM usable GROUP BY participant_id ORDER BY participant_id
""")


class RewardRows(NamedTuple):
    participant_id: str
    fresh: int  # how many no earlier version has used
    features: Array
    rewards: Array


def claim_and_read(db: Connection, ids: IdRange, version: int, size: int) -> Iterator[RewardRows]:
    """Every reward that the model can use, in a fixed order so that sums can be repeated."""
    layout = np.dtype(
        [("index", ">i4"), ("reward", ">f8"), ("header", "V20"), ("features", _ELEMENT, size)]
    )
    for participant_id, fresh, packed in db.execute(
        _CLAIM_AND_READ, ids.bounds | {"version": version}
    ):
        rows = np.frombuffer(packed, layout)
        order = rows["index"].argsort()  # cheaper here than as an ordered aggregate
        features, rewards = rows["features"]["value"][order], rows["reward"][order]
        yield RewardRows(
            participant_id, fresh, features.astype(np.float64), rewards.astype(np.float64)
        )


def add_posteriors(
    db: Connection,
    study_id: str,
    version: int,
    rewards_used: Sequence[tuple[str, int]],
    means: Array,
    advantage_covariances: Array,
) -> None:
    columns = "study_id, policy_version, participant_id, rewards_used, mean, advantage_covariance"
    shared = struct.pack(">h", 6) + _text(study_id) + _integer(version)
    cursor = db.connection.cursor()
    for first in range(0, len(means), _POSTERIORS_PER_WRITE):
        part = slice(first, first + _POSTERIORS_PER_WRITE)
        arrays = _arrays(means[part]), _arrays(advantage_covariances[part])
        rows = (
            shared + _text(participant_id) + _integer(count) + mean + covariance
            for (participant_id, count), mean, covariance in zip(
                rewards_used[part], *arrays, strict=True
            )
        )
        content = io.BytesIO(b"".join([_COPY_START, *rows, _COPY_END]))
        cursor.copy_expert(
            f"COPY participant_posteriors ({columns}) FROM STDIN BINARY", content, 2**18
        )
    cursor.close()


def _text(value: str) -> bytes:
    encoded = value.encode()
    return struct.pack(">i", len(encoded)) + encoded


def _integer(value: int) -> bytes:
    return struct.pack(">ii", 4, value)


def _arrays(stack: Array) -> Iterator[bytes]:
    shape = stack.shape[1:]
    elements = np.empty(stack.shape, _ELEMENT)
    elements["bytes"], elements["value"] = 8, stack
    header = struct.pack(">iii", len(shape), 0, _FLOAT8)
    header += b"".join(struct.pack(">ii", length, 1) for length in shape)
    start = struct.pack(">i", len(header) + elements[0].nbytes) + header
    return (start + own.tobytes() for own in elements)
