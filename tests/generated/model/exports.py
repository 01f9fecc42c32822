"""Judge the export after each step: the past stays, and what is to come follows the rules."""

from tests.generated.model import arms, losses, plans
from tests.generated.model.ledger import Finding
from tests.generated.model.probabilities import check_inputs

_OUTCOME = ("available", "probability", "action")
_INPUTS = ("date", "dosage", "recent", "other", "earned", "mood", "protocol_version")


def by_point(rows):
    return {(row["participant_id"], int(row["index"])): row for row in rows}


def judge_export(ledger, export):
    rows = by_point(export)
    yield from _check_listed(ledger, rows)
    known = {key: point for key, point in ledger.points.items() if key in rows}
    for key, point in known.items():
        yield from _check_against_last(ledger, point, rows[key])
    for key, point in known.items():
        _take(point, rows[key])
    ledger.rows = export
    yield from plans.judge_pending(
        ledger, [point for point in known.values() if point.pending], rows
    )
    new = [point for point in known.values() if point.decided_in_step == ledger.step]
    if all(point.ahead for point in new) or len(new) == 1:  # racing events see each other or not
        for point in filter(lambda point: point.available, new):
            yield from check_inputs(ledger, point, point.row)
    yield from losses.check_forgotten_are_lost(ledger, export)
    yield from arms.check_export(ledger, export)
    ledger.missed |= {
        (row["participant_id"], row.get("component"), int(row["day"]), row["time_of_day"])
        for row in export
        if row["status"] == "missed"
    }


def _check_listed(ledger, rows):
    for key, point in list(ledger.points.items()):
        if key not in rows:
            del ledger.points[key]
            if not ledger.world.people[point.who].erased:
                yield Finding(6, "a decided point leaves the export", str(point))
    for key, row in rows.items():
        if (
            row["available"] == "1"
            and key not in ledger.points
            and key not in by_point(ledger.rows)
        ):
            yield Finding(7, "the export has a decision that no phone was given", str(key))


def _check_against_last(ledger, point, row):
    key, is_available = (point.who, point.index), row["available"] == "1"
    outcome = is_available, float(row["probability"]), int(row["action"])
    if point.row is None:
        told = (True, point.probability, point.action) if point.available else (False, 0, 0)
        if outcome != told and not point.ahead:
            yield Finding(
                7, "the export differs from the answer", f"{point}: {outcome}, not {told}"
            )
        return
    if changed := _differences(point.row, row, _INPUTS):
        yield Finding(6, "a decision's inputs change", f"{point}: {changed}")
    changed = _differences(point.row, row, _OUTCOME)
    if point.pending:
        if is_available and point.probability and outcome[1] != point.probability:
            yield Finding(6, "a point decided ahead is drawn again", f"{point}: {outcome}")
    elif key in ledger.exceptions:
        if is_available and ledger.exceptions[key] is False:
            yield Finding(
                1, "a point stays available though its request rules that out", str(point)
            )
    elif changed:
        how = "is revived" if is_available else f"becomes {row['unavailable_reason']}"
        yield Finding(
            2 if point.row["available"] == "1" else 6, f"a past point {how}", f"{point}: {changed}"
        )


def _differences(old, new, names):
    return {name: (old[name], new[name]) for name in names if old.get(name) != new.get(name)}


def _take(point, row):
    point.row, point.available = row, row["available"] == "1"
    if point.available:
        point.action, point.probability = int(row["action"]), float(row["probability"])
