"""One set of numbers: the views, the API and the pages for staff, against the export."""

import re
from collections import Counter
from datetime import timedelta
from itertools import combinations
from math import isclose

from tests.generated.model.exports import by_point
from tests.generated.model.ledger import Finding
from tests.generated.model.world import Person

_PHASES = (
    "not started",
    "active",
    "paused",
    "opted out",
    "finished",
    "withdrawn",
    "excluded",
    "erased",
)
_NOT_DUE = ("withdrawn", "outside_consent", "closed", "not_scheduled", "lost")


def judge_look(ledger, look):
    rows = by_point(look["export"])
    counted = [row for row in look["export"] if row["excluded"] == "0"]
    yield from _check_views(look["views"], rows)
    records = [r | {"participant_id": who} for who, own in look["records"].items() for r in own]
    yield from _check_decisions("the API", records, rows)
    yield from _check_dose(look["board"], counted)
    yield from _check_flow(ledger, look["board"])
    yield from _check_outcomes(ledger, look["board"], counted)
    yield from _check_overview(ledger, look["overview"], counted)
    yield from _check_bursts(ledger, look["incidents"])


def _differs(what, shown, expected):
    if shown != expected:
        yield Finding(7, f"{what} differs from the export", f"{shown}, not {expected}")


def _check_views(views, rows):
    statuses = {key: row["status"] for key, row in rows.items()}
    listed = {key: row["status"] for key, row in by_point(views["points"]).items()}
    with_points = {who for who, _ in listed}
    for who in {who for who, _ in statuses} - with_points:  # the export keeps their arm in view
        listed[who, 1] = "not_scheduled"
    yield from _differs(
        "audit.points", listed.items() - statuses.items(), statuses.items() - listed.items()
    )
    cancelled = {key for key, status in statuses.items() if status == "cancelled"}
    yield from _differs(
        "audit.cancelled_points", set(by_point(views["cancelled_points"])), cancelled
    )
    lost = {key for key, row in rows.items() if row["status"] == "lost" and not row["decided_at"]}
    yield from _differs("audit.lost_points", lost & set(by_point(views["lost_points"])), lost)
    trace = [
        row | {"cancelled": key in cancelled} | row
        for key, row in by_point(views["decision_trace"]).items()
    ]
    yield from _check_decisions("audit.decision_trace", trace, rows)
    totals = {row["participant_id"]: row for row in views["sent_against_expected"]}
    for who in {who for who, _ in rows}:
        own = [row for row in rows.values() if row["participant_id"] == who]
        total = totals.get(who, {})
        surplus = (total.get("sent") or 0) - (total.get("expected") or 0)
        sent = total.get("sent") or 0
        if not isclose(
            surplus, _messages(own) - sum(float(row["probability"]) for row in own), abs_tol=1e-6
        ) or sent not in (_messages(own), _messages(_randomised(own))):
            yield Finding(
                4, "audit.sent_against_expected differs from the export", f"{who}: {total}"
            )


def _check_decisions(where, records, rows):
    decided = {key for key, row in rows.items() if row["decided_at"]}
    records = by_point(records)
    yield from _differs(
        f"the list of decisions in {where}", set(records) - decided, decided - set(records)
    )
    for key in sorted(decided & set(records)):
        record, row = records[key], rows[key]
        stands = record["available"] and not record["cancelled"]
        shown = (True, record["probability"], record["action"]) if stands else (False, 0, 0)
        exported = row["available"] == "1", float(row["probability"]), int(row["action"])
        yield from _differs(f"a decision in {where}", (key, shown), (key, exported))


def _check_dose(board, rows):
    randomised = _randomised(rows)
    share = _share(_messages(randomised), len(randomised))
    yield from _differs(
        "the board's send rate", _cell(board, "Share of the randomised points"), share
    )
    if randomised:
        probabilities = [float(row["probability"]) for row in randomised]
        span = f"{min(probabilities):.0%} to {max(probabilities):.0%}"
        yield from _differs(
            "the board's range of probabilities", _cell(board, "Probabilities"), span
        )
    assigned = int(_cell(board, "Messages assigned"))
    if assigned != _messages(randomised):  # those of an arm that always sends may count, or not
        yield from _differs("the board's count of messages", assigned, _messages(rows))


def _check_flow(ledger, board):
    phases = Counter(_phase(ledger, person) for person in ledger.world.people.values())
    for phase in _PHASES:
        if phase == "opted out" and not (phases[phase] or "Opted out" in board):
            continue  # an earlier release has no such row
        shown = int(_cell(board, phase.capitalize()))
        if shown != phases[phase]:
            yield Finding(
                7, "the board has someone in the wrong phase", f"{shown} {phase}, of {dict(phases)}"
            )
            return


def _phase(ledger, person):
    world = ledger.world
    today = world.day_at(person, ledger.now)
    phases = {
        "erased": person.erased,
        "excluded": person.excluded,
        "withdrawn": person.withdrawn,
        "opted out": person.opted_out,
        "finished": world.closed or today > world.protocol["days"],
        "not started": today < 1,
        "paused": person.is_paused_on(today),
        "active": True,
    }
    return next(phase for phase, holds in phases.items() if holds)


def _check_outcomes(ledger, board, rows):
    """Every reward counts. Once the last day is well over, every point's outcome is due."""
    world = ledger.world
    if world.protocol.get("design") != "custom":
        return
    received, due = re.search(r"Outcomes received</th><td>(\d+)</td><td>(\d+)", board).groups()
    rewarded = [row for row in rows if row["reward"]]
    yield from _differs("the board's outcomes received", int(received), len(rewarded))
    is_over = all(
        world.day_at(person, ledger.now) > world.protocol["days"] + 1
        for person in world.people.values()
    )
    if is_over and not ledger.loss and not any(_may_be_excused(world, row) for row in rows):
        decided = [row for row in rows if row["status"] == "decided"]  # events too
        # A point that was held ahead may have fallen in a withdrawal or a closing, since undone.
        not_held = [row for row in _due(rows) if row["status"] not in ("unconfirmed", "cancelled")]
        fewest, most = (len(by_point([*r, *decided, *rewarded])) for r in (not_held, _due(rows)))
        if not fewest <= int(due) <= most:
            yield from _differs("the board's outcomes due", int(due), most)


def _may_be_excused(world, row):
    """Whether the point may lie after the person's part in the trial, whatever its status."""
    person, day = world.people[row["participant_id"]], int(row["day"])
    is_within = person.has_consent(day) and day <= world.protocol["days"]
    return person.withdrawn or world.closed or not is_within


def _check_overview(ledger, overview, rows):
    world = ledger.world
    study = Person(world.protocol.get("timezone", "UTC"), ledger.now.date())
    today = study.date_of(world.day_at(study, ledger.now))
    begun = all(
        person.date_of(world.day_at(person, ledger.now)) >= today
        for person in world.people.values()
    )
    if begun:  # or else the export does not list all of today's points yet
        due = _due(row for row in rows if row["date"] == today.isoformat())
        surely = [r for r in due if r["status"] == "decided" or not _may_be_excused(world, r)]
        found = re.search(r"of (\d+) due by tonight", overview)
        if not len(surely) <= (shown := int(found[1]) if found else 0) <= len(due):
            yield from _differs("the Overview's points due today", shown, len(due))
    week = {(today - timedelta(days=back)).isoformat() for back in range(1, 8)}
    randomised = _randomised(row for row in rows if row["date"] in week)
    shown = re.search(r'Send rate</h2>\s*<p class="figure">([^<]*)', overview)[1]
    yield from _differs(
        "the Overview's send rate", shown, _share(_messages(randomised), len(randomised))
    )


def _check_bursts(ledger, incidents):
    if ledger.loss or any("burst" in incident["kind"] for incident in incidents):
        return
    events = [point for point in ledger.points.values() if point.is_event and point.is_randomised]
    for burst in combinations(events, 3):
        moments = [point.moment for point in burst]
        is_one_trigger = len({(point.who, point.component) for point in burst}) == 1
        if is_one_trigger and max(moments) - min(moments) < timedelta(seconds=1):
            yield Finding(6, "a burst gets three draws, and no incident", str(burst[0]))
            return


def _due(rows):
    return [row for row in rows if row["time_of_day"] != "event" and row["status"] not in _NOT_DUE]


def _randomised(rows):
    return [row for row in rows if row["available"] == "1" and 0 < float(row["probability"]) < 1]


def _messages(rows):
    return sum(int(row["action"]) for row in rows)


def _share(part, whole):
    return f"{part / whole:.0%}" if whole else "–"


def _cell(page, label):
    found = re.search(f'<th scope="row">{label}</th><td>([^<]*)', page)
    return found and found[1]
