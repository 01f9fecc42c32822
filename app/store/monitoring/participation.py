"""Who takes part, and how fully. Contact counts decisions asked for, and `adherence` counts the
outcomes that were received, whatever their values.

Only scheduled points are due. A point's outcome is due at its component's next, so the first has
none due. A point that was lost with the database is not due, nor is the outcome before or after it.
"""

from collections import Counter
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any, Literal, NamedTuple
from zoneinfo import ZoneInfo

from sqlalchemy import Connection, CursorResult, text

from app.store.cancelled import STANDS
from app.store.monitoring.due_points import FIRSTS, count_up_to, following, is_scheduled, parameters
from app.store.rewards_in_force import IN_FORCE
from app.trial.protocol.protocol import Protocol

Phase = Literal["active", "paused", "not started", "finished", "withdrawn", "excluded", "erased"]
Order = Literal["id", "day", "adherence", "last_contact"]


class Moment(NamedTuple):
    """A study at one time on its clock."""

    study_id: str
    protocol: Protocol
    now: datetime
    # To count only these.
    arm: str | None = None
    component: str | None = None

    @property
    def today(self) -> date:
        local = self.now.astimezone(ZoneInfo(self.protocol.timezone))
        return local.date() - timedelta(local.time() < self.protocol.schedule.day_starts_at)


@dataclass(frozen=True)
class Day:
    date: date
    participants: int
    points: int
    decisions: int
    outcomes_due: int
    outcomes: int
    randomised: int | None  # these three are None for blinded staff
    sent: int | None
    expected: float | None
    lost: int
    events: int  # decided, and not among `decisions`


@dataclass(frozen=True)
class Standing:
    id: str
    phase: Phase
    start_date: date
    day: int
    last_contact: datetime | None
    outcomes_due: int
    outcomes: int
    arm: str | None


@dataclass(frozen=True)
class Totals:
    """Over everyone who is not excluded."""

    points: int
    lost: int
    decisions: int
    reports: int
    outcomes_due: int
    outcomes: int
    by_quarter: list[int]  # participants with an adherence below 25%, below 50%, below 75%, above


class MeanReward(NamedTuple):
    day: int  # of the participants' own
    mean: float
    rewards: int


class GroupCounts(NamedTuple):
    """Of those in a group who are not excluded."""

    enrolled: int
    withdrawn: int
    points: int
    decisions: int
    outcomes_due: int
    outcomes: int
    randomised: int
    sent: int


_PHASE = """CASE
    WHEN erased THEN 'erased'
    WHEN excluded THEN 'excluded'
    WHEN status = 'withdrawn' THEN status
    WHEN (SELECT status = 'closed' FROM studies WHERE id = :study) THEN 'finished'
    WHEN start_date > :today THEN 'not started'
    WHEN start_date + :days <= :today THEN 'finished'
    WHEN pause_end(p) <= :now THEN 'active'
    ELSE status
END"""
# By design: the outcomes that count as adherence, and the point at which each was due.
_OUTCOMES = {
    "miwaves": (
        "SELECT * FROM reports WHERE report ->> 'finished_ema' = 'true'",
        f"CASE WHEN {is_scheduled('o.index')} AND o.index <> ALL ({FIRSTS}) THEN o.index END",
    ),
    "custom": (f"SELECT * FROM rewards w WHERE {IN_FORCE}", following("o.index")),
}
_IN_ARM = "(:arm IS NULL OR arm = :arm)"
_LOST_OR_NEXT = f"""audit.lost_points l CROSS JOIN LATERAL (
    VALUES (l.index, true), ({following("l.index")}, false)
) lost (index, is_point)"""
_THEIRS = "(study_id, participant_id) = (p.study_id, p.id)"
_DAY_START = "CAST(:day_start AS interval)"
# The phone was in touch about the decision `d`: it asked for it, or has reported on it since.
_CONTACT = """(d.assumed_report IS NULL OR EXISTS (
    SELECT FROM reports r
    WHERE (r.study_id, r.participant_id, r.index) = (d.study_id, d.participant_id, d.index) OFFSET 0
))"""
_ANY_LOST = "(SELECT lost_until IS NOT NULL FROM studies WHERE id = :study)"
# Points are due up to yesterday, or the last report if that is later, within the consent dates.
_STANDINGS = f"""
SELECT p.id, {_PHASE} AS phase, p.start_date, local.today - p.start_date + 1 AS day,
       last.received_at AS last_contact, span.*, lost.points AS lost, p.arm, counted.scheduled,
       counted.scheduled - cardinality(lost.outcomes) - (
           SELECT count(*) FROM unnest({FIRSTS}) first
           WHERE first > span.skipped AND first <= span.due
       ) AS outcomes_due,
       (SELECT count(*) FROM ({{outcomes}}) o WHERE {_THEIRS}
        AND {{due_at}} BETWEEN span.skipped + 1 AND span.due
        AND (lost.outcomes = '{{}}' OR {{due_at}} <> ALL (lost.outcomes))) AS outcomes
FROM participants p
LEFT JOIN LATERAL (
    SELECT index, received_at FROM reports WHERE {_THEIRS} ORDER BY index DESC LIMIT 1
) last ON true
CROSS JOIN LATERAL (
    SELECT CAST(:now AT TIME ZONE (':' || p.timezone) - {_DAY_START} AS date) AS today,
           CASE WHEN p.status = 'withdrawn' THEN p.status_since END AS withdrawn_at,
           (SELECT status_since FROM studies WHERE id = :study AND status = 'closed') AS closed_at
) local
CROSS JOIN LATERAL (
    SELECT :each * greatest(p.consent_start_date - p.start_date, 0) AS skipped, least(
        :each * least(:days, p.consent_end_date - p.start_date + 1),
        greatest(last.index, :each * (CAST(
            least(:now, withdrawn_at, closed_at) AT TIME ZONE (':' || p.timezone) - {_DAY_START}
            AS date
        ) - p.start_date))
    ) AS due
) span
CROSS JOIN LATERAL (
    SELECT greatest({count_up_to("greatest(span.due, 0)")} - {count_up_to("span.skipped")}, 0)
) counted (scheduled)
CROSS JOIN LATERAL (
    SELECT coalesce(array_agg(lost.index) FILTER (WHERE is_point), '{{}}') AS points,
           coalesce(
               array_agg(DISTINCT lost.index) FILTER (WHERE lost.index <> ALL ({FIRSTS})), '{{}}'
           ) AS outcomes
    FROM {_LOST_OR_NEXT}
    WHERE {_ANY_LOST} AND {_THEIRS} AND {is_scheduled("l.index")} AND lost.index <= span.due
) lost
WHERE p.study_id = :study AND {_IN_ARM}
"""
_ORDERS: dict[Order, str] = {
    "id": "id",
    "day": "day",
    "adherence": "outcomes / CAST(nullif(outcomes_due, 0) AS float8)",
    "last_contact": "coalesce(last_contact, '-infinity')",
}
_DUE_AND_THEIRS = f"""(study_id, participant_id) = (:study, p.id) AND {is_scheduled("index")}
AND index > skipped AND index <= due AND index <> ALL (lost)"""
_EACH = f"""
WITH each AS MATERIALIZED (
    SELECT id, phase, arm, scheduled - cardinality(lost) AS points,
           cardinality(lost) AS lost, outcomes_due, outcomes,
           CASE WHEN outcomes_due > 0 THEN least(4 * outcomes / outcomes_due, 3) END AS quarter,
           (SELECT count(*) FROM decisions d WHERE {_DUE_AND_THEIRS} AND {_CONTACT}) AS decisions,
           (SELECT count(*) FROM reports WHERE {_DUE_AND_THEIRS}) AS reports
    FROM ({_STANDINGS} AND NOT p.excluded OFFSET 0) p
)
"""
_BY_ATTRIBUTE = f"""{_EACH}
SELECT coalesce(a.attributes -> :name, CASE WHEN :name IS NULL THEN to_jsonb(arm) END), count(*),
       count(*) FILTER (WHERE phase = 'withdrawn'), sum(points),
       sum(decisions), sum(outcomes_due), sum(outcomes), sum(randomised), coalesce(sum(sent), 0)
FROM each LEFT JOIN LATERAL (
    SELECT attributes FROM attributes WHERE (study_id, participant_id) = (:study, each.id)
    ORDER BY version DESC LIMIT 1
) a ON true, LATERAL (
    SELECT count(*) AS randomised, sum(action) AS sent FROM decisions d
    WHERE (study_id, participant_id) = (:study, each.id) AND available AND {STANDS}
    AND (:component IS NULL OR component = :component)
) dose
GROUP BY 1
"""
_TOTALS = f"""{_EACH}
SELECT CAST(coalesce(sum(points), 0) AS bigint), CAST(coalesce(sum(lost), 0) AS bigint),
       CAST(coalesce(sum(decisions), 0) AS bigint),
       CAST(coalesce(sum(reports), 0) AS bigint), CAST(coalesce(sum(outcomes_due), 0) AS bigint),
       CAST(coalesce(sum(outcomes), 0) AS bigint),
       ARRAY(SELECT (SELECT count(*) FROM each WHERE quarter = n) FROM generate_series(0, 3) n)
FROM each
"""
_BY_DATE = f"""
WITH dates AS (
    SELECT CAST(:today AS date) - back AS date FROM generate_series(0, :back) AS back
), recent AS (
    SELECT *, :each * (CAST(:today AS date) - :back - start_date) AS before FROM participants
    WHERE study_id = :study AND NOT excluded AND {_IN_ARM}
      AND start_date + :days > CAST(:today AS date) - :back
), due AS (
    SELECT date, count(*) AS participants,
           count(*) * (CAST(:by_weekday AS int[]))[CAST(extract(isodow FROM date) AS int)]
               AS points,
           sum(CASE WHEN date - start_date >= 7 THEN 0 ELSE (
               SELECT count(*) FROM unnest({FIRSTS}) first
               WHERE (first - 1) / :each = date - start_date
           ) END) AS firsts
    FROM dates JOIN recent p ON (status <> 'withdrawn' OR status_since >= date)
    AND date < coalesce((
        SELECT CAST(status_since AT TIME ZONE (':' || :zone) AS date) FROM studies
        WHERE id = :study AND status = 'closed'
    ), 'infinity')
    AND date BETWEEN greatest(start_date, consent_start_date)
                 AND least(start_date + :days - 1, consent_end_date)
    GROUP BY 1
), lost AS (
    SELECT participant_id, lost.index, bool_or(is_point) AS is_point,
           bool_and(lost.index <> ALL ({FIRSTS})) AS has_outcome,
           p.start_date + (lost.index - 1) / :each AS date
    FROM recent p, {_LOST_OR_NEXT}
    WHERE {_ANY_LOST} AND (p.study_id, p.id) = (l.study_id, l.participant_id)
      AND {is_scheduled("l.index")} AND lost.index <= :each * :days GROUP BY 1, 2, 5
), not_due AS (
    SELECT date, count(*) FILTER (WHERE is_point) AS points,
           count(*) FILTER (WHERE has_outcome) AS outcomes
    FROM lost GROUP BY 1
), made AS (
    SELECT p.start_date + d.day - 1 AS date,
           count(*) FILTER (WHERE {is_scheduled("d.index")} AND {_CONTACT}) AS decisions,
           count(*) FILTER (WHERE (d.index - 1) % :each >= :timed) AS events,
           sum(action) FILTER (WHERE {STANDS}) AS sent,
           count(*) FILTER (WHERE available AND {STANDS}) AS randomised,
           sum(probability) FILTER (WHERE {STANDS}) AS expected
    FROM recent p JOIN decisions d ON (d.study_id, d.participant_id) = (p.study_id, p.id)
    WHERE d.study_id = :study AND d.index > p.before
      AND (:component IS NULL OR component = :component)
      AND unavailable_reason IS DISTINCT FROM 'lost'
    GROUP BY 1
), known AS (
    SELECT p.start_date + (due.index - 1) / :each AS date, count(*) AS outcomes
    FROM recent p JOIN ({{outcomes}}) o ON (o.study_id, o.participant_id) = (p.study_id, p.id),
         LATERAL (SELECT {{due_at}}) due (index)
    WHERE o.study_id = :study AND o.index > p.before - :longest_gap
      AND due.index > p.before AND due.index <= :each * :days
      AND NOT EXISTS (SELECT FROM lost WHERE (participant_id, index) = (p.id, due.index))
    GROUP BY 1
)
SELECT date, coalesce(participants, 0), wanted.points, coalesce(decisions, 0), wanted.outcomes,
       least(coalesce(known.outcomes, 0), wanted.outcomes),
       coalesce(randomised, 0), coalesce(sent, 0), coalesce(expected, 0),
       coalesce(not_due.points, 0), coalesce(events, 0)
FROM dates LEFT JOIN due USING (date) LEFT JOIN made USING (date) LEFT JOIN known USING (date)
LEFT JOIN not_due USING (date), LATERAL (
    SELECT greatest(due.points - coalesce(not_due.points, 0), 0) AS points,
           CAST(greatest(due.points - firsts - coalesce(not_due.outcomes, 0), 0) AS bigint)
               AS outcomes
) wanted
ORDER BY date DESC
"""
_MEAN_REWARDS = f"""
SELECT (index - 1) / :each + 1, avg(reward), count(*)
FROM rewards w JOIN participants p ON (p.study_id, p.id) = (w.study_id, w.participant_id)
WHERE w.study_id = :study AND NOT excluded AND {_IN_ARM} AND {IN_FORCE}
  AND (index - 1) % :each + 1 IN (
      SELECT position FROM audit.slots
      WHERE study_id = :study AND component IS NOT DISTINCT FROM :of
  )
GROUP BY 1 ORDER BY 1
"""
_FLOW = f"""
SELECT arm, {_PHASE}, count(*), count(*) FILTER (WHERE NOT excluded AND EXISTS (
    SELECT FROM rewards w WHERE {_THEIRS} AND {IN_FORCE}
))
FROM participants p WHERE study_id = :study GROUP BY 1, 2
"""


def phases(db: Connection, moment: Moment) -> dict[Phase, int]:
    query = f"SELECT {_PHASE}, count(*) FROM participants p WHERE study_id = :study"
    query += f" AND {_IN_ARM} GROUP BY 1"
    return {row[0]: row[1] for row in _run(db, query, moment)}


def flow_by_arm(db: Connection, moment: Moment) -> dict[str, Counter[str]]:
    """How many are `allocated`, in each phase, and not excluded and `with a reward`."""
    flow = {arm: Counter[str]() for arm in moment.protocol.arms}
    for arm, phase, people, rewarded in _run(db, _FLOW, moment) if flow else ():
        flow[arm].update({"allocated": people, phase: people, "with a reward": rewarded})
    return flow


def by_date(db: Connection, moment: Moment, back: int) -> list[Day]:
    """Today first."""
    return [Day(*row) for row in _run(db, _BY_DATE, moment, back=back)]


def mean_rewards(db: Connection, moment: Moment) -> list[MeanReward]:
    """Of the component that is asked for, or else of the one that learns."""
    component = moment.component or moment.protocol.learning_component
    return [MeanReward(*row) for row in _run(db, _MEAN_REWARDS, moment, of=component)]


def totals(db: Connection, moment: Moment) -> Totals:
    return Totals(*_run(db, _TOTALS, moment).one())


def by_attribute(
    db: Connection, moment: Moment, name: str | None
) -> list[tuple[float | str | None, GroupCounts]]:
    """For each value as it was given; or, with None, for each arm."""
    rows = _run(db, _BY_ATTRIBUTE, moment, name=name)
    return [(row[0], GroupCounts(*map(int, row[1:]))) for row in rows]


def standing(db: Connection, moment: Moment, participant_id: str) -> Standing:
    (found,) = _standings(db, "id = :id", moment, id=participant_id)
    return found


def standings(
    db: Connection,
    moment: Moment,
    search: str,
    phase: Phase | None,
    order: Order,
    descending: bool,
    skip: int,
    limit: int,
) -> list[Standing]:
    rest = (
        'strpos(lower(id), lower(:search COLLATE "C")) > 0 AND phase = coalesce(:phase, phase) '
        f"ORDER BY {_ORDERS[order]} {'DESC' if descending else 'ASC'} NULLS LAST, id "
        "OFFSET :skip LIMIT :limit"
    )
    return _standings(db, rest, moment, search=search, phase=phase, skip=skip, limit=limit)


def ranked(db: Connection, moment: Moment) -> tuple[list[str], list[str]]:
    """The ids by `adherence`, without those who have none; and by `last_contact`."""
    share, contact = _ORDERS["adherence"], _ORDERS["last_contact"]
    query = f"""
    SELECT array_agg(id ORDER BY {share}, id) FILTER (WHERE outcomes_due <> 0),
           array_agg(id ORDER BY {contact}, id)
    FROM ({_STANDINGS} OFFSET 0) s"""
    by_share, by_contact = _run(db, query, moment).one()
    return by_share or [], by_contact or []


def standings_as_ranked(
    db: Connection,
    moment: Moment,
    search: str,
    phase: Phase | None,
    order: Order,
    descending: bool,
    skip: int,
    limit: int,
) -> list[Standing]:
    """As `standings`, but in the order that was last kept, so that it reads only those shown."""
    kept = {"adherence": "by_adherence", "last_contact": "by_last_contact"}.get(order)
    ranks = f"(SELECT {kept} FROM monitoring WHERE study_id = :study)" if kept else "ARRAY['']"
    by = "rank" if kept else "CAST(:today AS date) - start_date"
    query = f"""
    SET LOCAL enable_nestloop = off;
    SELECT p.id FROM participants p
    LEFT JOIN unnest({ranks}) WITH ORDINALITY AS kept (id, rank) ON kept.id COLLATE "C" = p.id
    WHERE study_id = :study AND {_IN_ARM} AND (:phase IS NULL OR {_PHASE} = :phase)
      AND strpos(lower(p.id), lower(:search COLLATE "C")) > 0
    ORDER BY {by} {"DESC" if descending else "ASC"} NULLS LAST, p.id OFFSET :skip LIMIT :limit"""
    ids = list(
        _run(db, query, moment, search=search, phase=phase, skip=skip, limit=limit).scalars()
    )
    db.execute(text("SET LOCAL enable_nestloop = on"))
    found = {one.id: one for one in _standings(db, "id = ANY(:ids)", moment, ids=ids)}
    return [found[who] for who in ids]


def _standings(db: Connection, condition: str, moment: Moment, **more: object) -> list[Standing]:
    columns = "id, phase, start_date, day, last_contact, outcomes_due, outcomes, arm"
    query = f"SELECT {columns} FROM ({_STANDINGS}) s WHERE {condition}"
    return [Standing(*row) for row in _run(db, query, moment, **more)]


def _run(
    db: Connection, query: str, moment: Moment, **more: object
) -> CursorResult[*tuple[Any, ...]]:
    study_id, protocol, now, arm, component = moment
    given = {"study": study_id, "now": now, "today": moment.today, "days": protocol.days}
    given["zone"] = protocol.timezone
    given |= {"arm": arm, "component": component} | parameters(protocol.schedule.only(component))
    outcomes, due_at = _OUTCOMES[protocol.design]
    statement = text(query.replace("{outcomes}", outcomes).replace("{due_at}", due_at))
    return db.execute(statement, given | more)
