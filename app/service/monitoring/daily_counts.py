"""A study's last days in numbers. A large study's are counted ahead, with each check."""

from datetime import date, datetime, timedelta
from typing import NamedTuple

from pydantic import TypeAdapter, ValidationError
from sqlalchemy import Connection

from app.service.runtime import Runtime, system_time
from app.store import participants
from app.store.monitoring import participation, study_settings
from app.store.monitoring.participation import Day, MeanReward, Moment

COUNTED_AHEAD_FROM = 2_000  # participants
_DAYS_BACK = 7
_GOOD_FOR = timedelta(minutes=20)  # a little longer than between two checks


class DailyCounts(NamedTuple):
    days: list[Day]  # today first
    mean_rewards: list[MeanReward]
    counted_at: datetime | None  # in real time; None if just now


_AS_JSON = TypeAdapter(DailyCounts)


def daily_counts(runtime: Runtime, moment: Moment, enrolled: int) -> DailyCounts:
    if enrolled < COUNTED_AHEAD_FROM:
        return runtime.read(_count, moment)
    if moment.arm or moment.component:  # only the whole study's are kept
        with runtime.jobs.connect() as db:
            return _count(db, moment)
    stored = runtime.read(study_settings.read, moment.study_id).daily_counts
    if kept := _still_good(stored, moment.today):
        return kept
    with runtime.jobs.begin() as db:  # these connections have no deadline
        return _count_and_keep(db, moment)


def count_ahead(db: Connection, moment: Moment) -> None:
    if participants.count(db, moment.study_id) >= COUNTED_AHEAD_FROM:
        _count_and_keep(db, moment)
        by_adherence, by_last_contact = participation.ranked(db, moment)
        study_settings.change(
            db, moment.study_id, by_adherence=by_adherence, by_last_contact=by_last_contact
        )


def _count(db: Connection, moment: Moment) -> DailyCounts:
    days = participation.by_date(db, moment, _DAYS_BACK)
    return DailyCounts(days, participation.mean_rewards(db, moment), None)


def _count_and_keep(db: Connection, moment: Moment) -> DailyCounts:
    counts = _count(db, moment)._replace(counted_at=system_time())
    study_settings.change(
        db, moment.study_id, daily_counts=_AS_JSON.dump_python(counts, mode="json")
    )
    return counts


def _still_good(stored: object, today: date) -> DailyCounts | None:
    try:
        kept = _AS_JSON.validate_python(stored)
    except ValidationError:  # there are none yet, or another release kept them
        return None
    is_recent = kept.counted_at and system_time() - kept.counted_at < _GOOD_FOR
    return kept if is_recent and kept.days[0].date == today else None
