"""Rules 2 and 3: a point's draw decides nothing before it, nor its own place in the analysis."""

from tests.generated.model.exports import by_point
from tests.generated.model.ledger import Finding


def choose_flip(ledger, rng, until):
    """A randomised point, by preference one that lay in wait while another point was asked for.

    It was settled before `until`, from when on two plays may differ by chance.
    """
    points = [point for point in ledger.points.values() if point.is_randomised]
    points = [point for point in points if _settling(point) < until]
    overtaken = [
        point
        for point in points
        if point.ahead
        and any(
            not other.ahead
            and point.decided_at <= other.decided_at
            and other.day == point.day
            and _settling(other) < _settling(point)
            for other in ledger.points_of(point.who)
        )
    ]
    return rng.choice(overtaken or points) if points else None


def judge_flip(ledger, flipped, other_export):
    rows, other_rows = by_point(ledger.rows), by_point(other_export)
    key = flipped.who, flipped.index
    if changed := _differences(rows[key], other_rows.get(key), ("available", "probability")):
        yield Finding(2, "a point's own draw decides its place", f"{flipped}: {changed}")
    elif rows[key]["action"] == other_rows[key]["action"]:
        yield Finding(3, "an action does not follow its draw", str(flipped))
    for key, point in ledger.points.items():
        if max(_settling(point), point.moment) < _settling(flipped):
            names = "available", "probability", "action"
            if changed := _differences(rows[key], other_rows.get(key), names):
                detail = f"{point}: {changed}, by the draw of {flipped}"
                yield Finding(3, "a later draw decides an earlier point", detail)


def _settling(point):
    """When it was asked for; or, if it was decided ahead, when its moment came."""
    return point.settled_at or point.moment


def _differences(row, other, names):
    other = other or {}
    return {name: (row[name], other.get(name)) for name in names if row[name] != other.get(name)}
