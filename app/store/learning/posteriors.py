"""Each participant's posterior, in each policy version."""

from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy import Connection, select

from app.bandit.model import Array
from app.postgres import binary
from app.postgres.records import all_as, columns_of
from app.store.tables import participant_posteriors

_PER_WRITE = 2_000


@dataclass(frozen=True)
class StoredPosterior:
    study_id: str
    policy_version: int
    participant_id: str
    rewards_used: int
    mean: list[float]
    advantage_covariance: list[list[float]]


def add(
    db: Connection,
    study_id: str,
    version: int,
    rewards_used: Sequence[tuple[str, int]],
    means: Array,
    advantage_covariances: Array,
) -> None:
    """`rewards_used` names the participants, in the order of the arrays."""
    columns = [column.name for column in columns_of(StoredPosterior, participant_posteriors)]
    shared = binary.text(study_id), binary.integer(version)
    for first in range(0, len(means), _PER_WRITE):
        part = slice(first, first + _PER_WRITE)
        arrays = binary.arrays(means[part]), binary.arrays(advantage_covariances[part])
        rows = (
            (*shared, binary.text(participant_id), binary.integer(count), mean, covariance)
            for (participant_id, count), mean, covariance in zip(
                rewards_used[part], *arrays, strict=True
            )
        )
        binary.copy_into(db, participant_posteriors.name, columns, rows)


def own_effects(db: Connection, study_id: str, version: int, direction: Array) -> list[float]:
    """directionᵀ·mean for each participant."""
    mean = participant_posteriors.c.mean
    first, *more = (mean[at + 1] * w for at, w in enumerate(direction.tolist()) if w or at == 0)
    query = select(sum(more, first)).filter_by(study_id=study_id, policy_version=version)
    return list(db.scalars(query))


def sample(db: Connection, study_id: str, version: int, most: int) -> list[StoredPosterior]:
    """The first by id."""
    query = select(*columns_of(StoredPosterior, participant_posteriors))
    query = query.filter_by(study_id=study_id, policy_version=version)
    return all_as(StoredPosterior, db.execute(query.order_by("participant_id").limit(most)))
