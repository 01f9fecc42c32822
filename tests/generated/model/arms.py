"""Rule 8, and the stages: who is drawn, when, and into which arms."""

from fractions import Fraction
from itertools import pairwise

from tests.generated.model.ledger import Finding


def judge_enrolment(ledger, step, answer):
    """Just after the model has heard of it."""
    person = ledger.world.people[step["who"]]
    person.enrolled_at, person.period = ledger.now, _period(ledger.world)
    if person.arm and not person.arm_was_given and person.arm not in _shares(ledger.world.protocol):
        yield Finding(8, "someone is drawn into a closed arm", f"{step['who']}: {answer['arm']}")


def take_stages(ledger, stages, step=None):
    """Note what the service has settled. With `step`, it did so while it answered that step."""
    for who, arms in stages.items():
        person = ledger.world.people[who]
        for name, arm in arms.items():
            if name in person.stages:
                if person.stages[name] != arm:
                    yield Finding(6, "a stage is drawn again", f"{who}: {name}")
                continue
            yield from _check_draw(ledger, who, name, arm, step)
            person.stages[name] = arm


def check_none_is_overdue(ledger):
    """After a move of the clock, and so also for a phone that is silent."""
    world = ledger.world
    for name, stage in world.protocol.get("stages", {}).items() if not world.closed else ():
        for who, person in world.people.items():
            first, today = (world.day_at(person, at) for at in (person.enrolled_at, ledger.now))
            is_due = first <= stage.get("day", today + 1) <= today and not person.erased
            if is_due and name not in person.stages:
                yield Finding(8, "a stage is not settled on its day", f"{who}: {name}")


def judge_request(ledger, step, status, answer):
    world, person, name = ledger.world, ledger.world.people[step["who"]], step["body"]["stage"]
    if status == 200:
        if answer["stages"].get(name) is None or answer["stages"][name] != person.stages.get(name):
            yield Finding(7, "a stage's answer differs from the record", str(answer["stages"]))
    elif not world.closed and (
        person.stages.get(name) or _qualifies(ledger, step["who"], name) == {True}
    ):
        yield Finding(8, "a stage is refused to someone who qualifies", answer["detail"])


def check_export(ledger, export):
    for row in export:
        who = row["participant_id"]
        person = ledger.world.people[who]
        if row.get("arm") != person.arm:
            yield Finding(8, "an arm changes", f"{who}: {row.get('arm')}")
        if row.get("arm_drawn") and row["arm_drawn"] != str(int(not person.arm_was_given)):
            yield Finding(8, "arm_drawn is wrong", who)
        if row.get("allocation_period") and int(row["allocation_period"]) != person.period:
            yield Finding(8, "allocation_period is wrong", who)
        for name in ledger.world.protocol.get("stages", ()):
            if row[f"stage_{name}"] != (person.stages.get(name) or ""):
                yield Finding(7, "the export has another arm for a stage", f"{who}: {name}")
        if row.get("shares_group") == "south" and row["factor_tone"] == "warm":
            yield Finding(3, "a level is drawn whose share is 0", f"{who}: point {row['index']}")


def _check_draw(ledger, who, name, arm, step):
    world, person = ledger.world, ledger.world.people[who]
    stage = world.protocol["stages"][name]
    if "day" not in stage:
        if step is None or step["do"] != "stage":
            yield Finding(8, "a stage is drawn though nobody asked", f"{who}: {name}")
    elif world.day_at(person, ledger.now) + 2 * bool(step) < stage["day"]:  # by a phone's zone
        yield Finding(8, "a stage is drawn before its day", f"{who}: {name}")
    if bool(arm) not in _qualifies(ledger, who, name):
        yield Finding(8, "a stage draws the wrong people", f"{who}: {name} is {arm}")
    if arm and arm not in _shares(stage):
        yield Finding(8, "someone is drawn into a closed arm", f"{who}: {arm}")


def _qualifies(ledger, who, name):
    """A set of True and False, with both if it depends on a state that the service computes."""
    world, person = ledger.world, ledger.world.people[who]
    stage = world.protocol["stages"][name]
    day = stage.get("day") or max(world.day_at(person, ledger.now), 1)
    moods = {report["index"]: report["mood"] for owner, report in ledger.reports if owner == who}
    moods = [moods[index] for index in sorted(moods) if moods[index] is not None]
    when = stage["when"]
    holds = (
        not person.withdrawn
        and day <= world.protocol["days"]
        and person.has_consent(day)
        and person.arm in stage.get("among", [person.arm])
        and ("site" not in when or person.attributes["site"] == when["site"]["is"])
        and (
            "mood" not in when
            or when["mood"]["at_least"] <= [2, *moods][-1] < when["mood"]["below"]
        )
    )
    return {holds, False} if when.keys() - {"site", "mood"} else {holds}


def _shares(keys):
    shares = {name: arm.get("share", 1) for name, arm in keys.get("arms", {}).items()}
    return {name: Fraction(share, sum(shares.values())) for name, share in shares.items() if share}


def _period(world):
    shares = [_shares(world.versions[number]) for number in sorted(world.versions)]
    return 1 + sum(earlier != later for earlier, later in pairwise(shares))
