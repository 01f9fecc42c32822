"""What a restore after a loss must make of the points that its backup does not know."""

from copy import deepcopy

from tests.generated.model.ledger import Finding, Loss, Point

_MOST_DAYS_AHEAD = 14


def restored(ledger, backup):
    """The ledger of the backup, which also knows what phones were told since."""
    after = deepcopy(backup)
    after.move_to(ledger.now, ledger.step)
    versions = [*backup.world.versions.values(), *ledger.world.versions.values()]
    days_ahead = _MOST_DAYS_AHEAD * any(version.get("ahead_days") for version in versions)
    after.loss = Loss(backup.now, ledger.now, days_ahead, backup.world)
    after.forgotten = [point for key, point in ledger.points.items() if key not in backup.points]
    after.posted, after.followed_to = ledger.posted, ledger.now
    for text in after.texts.values():  # any of them may have gone, or been answered, since
        text.closed = text.may_be_dropped = True
    if not after.world.closed:
        after.change({"do": "pause_study"}, {})
    return after


def is_lost(ledger, who, day, is_event):
    """Whether it surely is, and whether it may be: a phone's own zone moves a day's edges."""
    loss = ledger.loss
    if loss is None:
        return False, False
    is_in_backup = who in loss.world.people  # anyone else may have been enrolled, and lost
    person = (loss.world if is_in_backup else ledger.world).people[who]
    first = loss.world.day_at(person, loss.backed_up_at)
    last = loss.world.day_at(person, loss.restored_at)
    surely = first <= day <= last and not loss.world.closed and day <= loss.world.protocol["days"]
    return surely and is_in_backup, first - 2 <= day <= last + 2 + loss.days_ahead * (not is_event)


def lost_points(ledger, who):
    """Each point that may be lost. Those that the export calls so have `available` set."""
    if ledger.loss is None:
        return []
    world, person = ledger.world, ledger.world.people[who]
    rows = [row for row in ledger.rows if row["participant_id"] == who and row["status"] == "lost"]
    listed = {(row.get("component"), int(row["day"]), row["time_of_day"]): row for row in rows}
    points = []
    for component in world.components():
        is_event = world.is_triggered(component)
        slots = ["event"] * 6 if is_event else world.times_of_day(component)
        for day in range(1, world.day_at(person, ledger.now) + 8):
            for name in slots if is_lost(ledger, who, day, is_event)[1] else ():
                points.append(Point(who, None, component, day, name, 1, None, None, None))
    for (component, day, name), row in listed.items():
        point = Point(who, int(row["index"]), component, day, name, 1, None, None, None)
        point.available = True
        points.append(point)
    return points


def check_not_drawn_again(ledger, point):
    for old in ledger.forgotten:
        same_place = old.moment == point.moment if point.is_event else old.index == point.index
        is_same = same_place and (old.who, old.component) == (point.who, point.component)
        if is_same and old.is_randomised and point.is_randomised:
            yield Finding(6, "randomised again after a restore", str(point))


def check_forgotten_are_lost(ledger, rows):
    """Just after the restore, and later, as their days begin."""
    forgotten = {(point.who, point.index): point for point in ledger.forgotten if point.available}
    for row in rows:
        point = forgotten.get((row["participant_id"], int(row["index"])))
        if point and not point.is_event and row["status"] in ("pending", "missed"):
            held = "held by a phone" if point.ahead else "answered"
            yield Finding(
                6, f"a point {held} before a restore is not lost", f"{point}: {row['status']}"
            )
