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
from app.store.monitoring.count_scope import CountScope
from app.store.monitoring.days import Day, MeanReward
from app.store.monitoring.listing import Order

LARGE_STUDY_PARTICIPANTS = 2_000  # a study with so many participants is large
_DAYS_BACK = 7
_GOOD_FOR = timedelta(minutes=20)  # a little longer than between two checks

T = TypeVar("T")
# Takes a name for some work, and does the work soon, unless it is already under way.
RunInBackground = Callable[[object, Callable[[], object]], None]


@dataclass(frozen=True)
class Question(Generic[T]):
    """A count that reads a whole study, with the name and the form under which it is kept."""

    name: str
    form: TypeAdapter[T]  # turns the answer into JSON and back
    count: Callable[[Connection, CountScope], T]

    def cache_key(self, moment: CountScope) -> str:
        """Return the key under which the answer for this date, arm and component is kept."""
        return to_json([self.name, moment.today, moment.arm, moment.component]).decode()


@dataclass(frozen=True)
class Counted(Generic[T]):
    """The answer to a question, and when it was counted."""

    answer: T | None  # None while it is being counted
    at: datetime | None = None  # in real time; None if just now


class DailyCounts(NamedTuple):
    """The counts that the Overview shows: by day, and of the participants' flow."""

    days: list[Day]  # today first
    mean_rewards: list[MeanReward]
    flow: dict[str, Counter[str]]  # by arm


def _count_daily(db: Connection, moment: CountScope) -> DailyCounts:
    """Count the last week's days, the mean rewards, and the participants' flow by arm."""
    return DailyCounts(
        days.by_date(db, moment, _DAYS_BACK),
        days.mean_rewards(db, moment),
        participation.flow_by_arm(db, moment),
    )


DAILY = Question("days", TypeAdapter(DailyCounts), _count_daily)
RANKS = Question("ranks", TypeAdapter(dict[Order, list[str]]), listing.ranks)
_GROUPS = TypeAdapter(Groups)


def groups_by(name: str, blinded: bool) -> Question[Groups]:
    """Return the question that counts the participants in groups, by an attribute or by arm."""
    count = partial(grouped, name=name, blinded=blinded)
    prefix = "blinded " if blinded else ""
    return Question(f"{prefix}groups by {name}", _GROUPS, count)


def is_large(db: Connection, study_id: str) -> bool:
    """Return whether the study is too large to be counted while a page waits."""
    return participants.count(db, study_id) >= LARGE_STUDY_PARTICIPANTS


def counted(
    runtime: Runtime, moment: CountScope, question: Question[T], later: RunInBackground
) -> Counted[T]:
    """Answer the question: at once for a small study, or from what is kept for a large one.

    If nothing recent is kept, the count is handed to `later`, and the answer is None for now.
    """
    key = moment.study_id, question.cache_key(moment)
    if not runtime.read(is_large, moment.study_id):
        with runtime.jobs.connect() as db:  # these connections have no deadline
            return Counted(question.count(db, moment))
    if kept := runtime.read(kept_counts.find, *key, system_time() - _GOOD_FOR):
        answer_json, counted_at = kept
        with suppress(ValidationError):  # another release kept it
            return Counted(question.form.validate_json(answer_json), counted_at)
    later(key, partial(_count_and_keep, runtime, moment, question))
    return Counted(None)


def count_ahead(runtime: Runtime, moment: CountScope) -> None:
    """Replace all that is kept of a large study with what its first pages need."""
    with runtime.jobs.begin() as db:
        if is_large(db, moment.study_id):
            answers = [_row_to_keep(db, moment, DAILY), _row_to_keep(db, moment, RANKS)]
            kept_counts.forget(db, moment.study_id)
            for answer in answers:
                kept_counts.put(db, moment.study_id, *answer)


def _count_and_keep(runtime: Runtime, moment: CountScope, question: Question[T]) -> None:
    """Count the answer to the question, and keep it for later pages."""
    with runtime.jobs.begin() as db:
        kept_counts.put(db, moment.study_id, *_row_to_keep(db, moment, question))


def _row_to_keep(
    db: Connection, moment: CountScope, question: Question[T]
) -> tuple[str, str, datetime]:
    """Count the answer, and return what is kept of it: its key, its JSON, and the time."""
    answer = question.form.dump_json(question.count(db, moment)).decode()
    return question.cache_key(moment), answer, system_time()
