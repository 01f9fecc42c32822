"""Each participant's posterior, in each policy version."""

from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy import Connection, select

from app.bandit.model import Array
from app.postgres import binary
from app.postgres.records import all_as, columns_of
from app.store.learning.learner_key import LearnerKey
from app.store.tables import participant_posteriors

_PER_WRITE = 2_000


@dataclass(frozen=True)
class StoredPosterior:
    """One participant's posterior in one policy version."""

    study_id: str
    learner: str
    policy_version: int
    participant_id: str
    rewards_used: int
    mean: list[float]
    advantage_covariance: list[list[float]]


def add(
    db: Connection,
    key: LearnerKey,
    version: int,
    rewards_used: Sequence[tuple[str, int]],
    means: Array,
    advantage_covariances: Array,
) -> None:
    """Store the participants' posteriors in this policy version, in bulk.

    `rewards_used` has each participant's id and number of rewards, in the order of the arrays.
    """
    columns = [column.name for column in columns_of(StoredPosterior, participant_posteriors)]
    model_and_version = *map(binary.text, key), binary.integer(version)
    for first in range(0, len(means), _PER_WRITE):
        batch = slice(first, first + _PER_WRITE)
        arrays = binary.arrays(means[batch]), binary.arrays(advantage_covariances[batch])
        rows = (
            (
                *model_and_version,
                binary.text(participant_id),
                binary.integer(count),
                mean,
                covariance,
            )
            for (participant_id, count), mean, covariance in zip(
                rewards_used[batch], *arrays, strict=True
            )
        )
        binary.copy_into(db, participant_posteriors.name, columns, rows)


def participant_effects(
    db: Connection, key: LearnerKey, version: int, direction: Array
) -> list[float]:
    """Return directionᵀ·mean for each participant's posterior in this version, in no order."""
    mean = participant_posteriors.c.mean
    # SQL's arrays count from 1. Zero weights are skipped, except the first, so a term is left.
    first, *more = (
        mean[index + 1] * weight
        for index, weight in enumerate(direction.tolist())
        if weight or index == 0
    )
    query = select(sum(more, first)).filter_by(**key._asdict(), policy_version=version)
    return list(db.scalars(query))


def sample(db: Connection, key: LearnerKey, version: int, most: int) -> list[StoredPosterior]:
    """Return the posteriors in this version of the first `most` participants by id."""
    query = select(*columns_of(StoredPosterior, participant_posteriors))
    query = query.filter_by(**key._asdict(), policy_version=version)
    return all_as(StoredPosterior, db.execute(query.order_by("participant_id").limit(most)))
