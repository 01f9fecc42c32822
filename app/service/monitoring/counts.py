"""Counts that read a whole study. A large study's are made in the background, and kept a while."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial
from typing import Generic, NamedTuple, TypeVar

from pydantic import TypeAdapter, ValidationError
from pydantic_core import to_json
from sqlalchemy import Connection

from app.service.monitoring.groups import Groups, grouped
from app.service.runtime import Runtime, system_time
from app.store import participants
from app.store.monitoring import days, kept_counts, listing, participation
from app.store.monitoring.days import Day, MeanReward
from app.store.monitoring.listing import Order
from app.store.monitoring.moments import Moment

LARGE_FROM = 2_000  # participants
_DAYS_BACK = 7
_GOOD_FOR = timedelta(minutes=20)  # a little longer than between two checks

T = TypeVar("T")
# Takes a name for some work, and does the work soon, unless it is already under way.
Later = Callable[[object, Callable[[], object]], None]


@dataclass(frozen=True)
class Question(Generic[T]):
    name: str
    form: TypeAdapter[T]
    count: Callable[[Connection, Moment], T]

    def at(self, moment: Moment) -> str:
        return to_json([self.name, moment.today, moment.arm, moment.component]).decode()


@dataclass(frozen=True)
class Counted(Generic[T]):
    answer: T | None  # None while it is being counted
    at: datetime | None = None  # in real time; None if just now


class DailyCounts(NamedTuple):
    days: list[Day]  # today first
    mean_rewards: list[MeanReward]
    flow: dict[str, Counter[str]]  # by arm


def _daily(db: Connection, moment: Moment) -> DailyCounts:
    return DailyCounts(
        days.by_date(db, moment, _DAYS_BACK),
        days.mean_rewards(db, moment),
        participation.flow_by_arm(db, moment),
    )


DAILY = Question("days", TypeAdapter(DailyCounts), _daily)
RANKS = Question("ranks", TypeAdapter(dict[Order, list[str]]), listing.ranks)
_GROUPS = TypeAdapter(Groups)


def groups_by(name: str, blinded: bool) -> Question[Groups]:
    count = partial(grouped, name=name, blinded=blinded)
    return Question(f"{'blinded ' * blinded}groups by {name}", _GROUPS, count)


def is_large(db: Connection, study_id: str) -> bool:
    return participants.count(db, study_id) >= LARGE_FROM


def counted(runtime: Runtime, moment: Moment, question: Question[T], later: Later) -> Counted[T]:
    asked = moment.study_id, question.at(moment)
    if not runtime.read(is_large, moment.study_id):
        with runtime.jobs.connect() as db:  # these connections have no deadline
            return Counted(question.count(db, moment))
    if kept := runtime.read(kept_counts.find, *asked, system_time() - _GOOD_FOR):
        with suppress(ValidationError):  # another release kept it
            return Counted(question.form.validate_json(kept[0]), kept[1])
    later(asked, partial(_count_and_keep, runtime, moment, question))
    return Counted(None)


def count_ahead(runtime: Runtime, moment: Moment) -> None:
    """Replace all that is kept of a large study with what its first pages need."""
    with runtime.jobs.begin() as db:
        if is_large(db, moment.study_id):
            answers = [_answer(db, moment, DAILY), _answer(db, moment, RANKS)]
            kept_counts.forget(db, moment.study_id)
            for answer in answers:
                kept_counts.keep(db, moment.study_id, *answer)


def _count_and_keep(runtime: Runtime, moment: Moment, question: Question[T]) -> None:
    with runtime.jobs.begin() as db:
        kept_counts.keep(db, moment.study_id, *_answer(db, moment, question))


def _answer(db: Connection, moment: Moment, question: Question[T]) -> tuple[str, str, datetime]:
    answer = question.form.dump_json(question.count(db, moment)).decode()
    return question.at(moment), answer, system_time()
