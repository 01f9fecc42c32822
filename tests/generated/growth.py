"""Stages, arms that change, and components with days or arms of their own, added to a trial.

They have their own random numbers, so a seed that gets none of them gives the same trial as ever.
"""

from tests.generated import staff
from tests.generated.protocols import SITES, has_events, overlay

_SHARES_BY_SITE = {"site": {"north": {"warm": 3, "dry": 1}, "south": {"dry": 1}}}
_CONDITIONS = {
    "site": {"is": "north"},
    "mood": {"at_least": 1, "below": 4},
    "earned": {"below": 0.6},
    "recent": {"at_least": 0.5},
}


def grown(rng, protocol):
    """The protocol, with some of these features."""
    components = protocol.get("components", {})
    if rng.random() < 0.5 and "arms" not in protocol:
        protocol["arms"] = {"usual": {"teaches": True}, "other": {"send": "always"}}
        if protocol["policy"] == "blr":  # an arm that always sends may learn levels, by `rebandit`
            protocol["policy"] = "rebandit"
    for keys in (protocol, *components.values()):
        if rng.random() < 0.2:
            keys |= {"every_days": rng.choice([1, 2, 2, 3]), "first_day": rng.choice([1, 2])}
    if "arms" in protocol and components and rng.random() < 0.5:
        rng.choice(list(components.values()))["only_in"] = [rng.choice(["usual", "other"])]
    if "tone" in protocol.get("factors", {}):
        protocol["factors"] = {"tone": protocol["factors"]["tone"] | {"shares_by": _SHARES_BY_SITE}}
    names = rng.choice([[], ["support"], ["support"], ["support", "extra"]])
    return protocol | ({"stages": {name: _stage(rng, protocol) for name in names}} if names else {})


def steps(rng, world, any_time):
    """Requests for stages, amendments of the arms, and enrolments after them."""
    protocol, made = world.protocol, []
    for name, stage in protocol.get("stages", {}).items():
        for who in [] if "day" in stage else [*world.people] * 2:
            made.append(staff.step(any_time(), "stage", who, stage=name))
    for number in range(rng.randrange(3)):
        if changes := _amendment(rng, protocol):
            now = any_time()
            made.append(staff.step(now, "amend_study", changes=changes))
            made.append(staff.enrolment(rng, world, f"late{number}", now))
    return made


def _stage(rng, protocol):
    changed = overlay(rng) | rng.choice([{}, {"send": "never"}, {"max_messages_per_day": 1}])
    if has_events(protocol):
        changed.pop("min_points_between_messages", None)
    stage = {"arms": {"same": {}, "changed": changed | {"share": rng.choice([1, 2])}}}
    if rng.random() < 0.65:
        stage["day"] = rng.randrange(1, protocol["days"] + 1)
    if "arms" in protocol and rng.random() < 0.4:
        stage["among"] = ["usual"]
    known = [name for name in _CONDITIONS if name in protocol["state"]]
    return stage | {"when": {name: _CONDITIONS[name] for name in known if rng.random() < 0.2}}


def _amendment(rng, protocol):
    choices = [{"state": {"site": {"values": [*SITES, "east"]}}}]  # refused if a term uses it
    if "arms" in protocol:
        added = {"arms": {"third": {"send": "always", "share": 2}}}
        for name, keys in protocol.get("components", {}).items():
            if "only_in" in keys:
                added["components"] = {name: {"only_in": [*keys["only_in"], "third"]}}
        choices += [
            added,
            {"arms": {rng.choice(["usual", "other"]): {"share": rng.choice([0, 3])}}},
        ]
    if "components" in protocol:
        choices.append({"components": {"walk": {"send": rng.choice(["always", "never"])}}})
    for name in protocol.get("stages", ()):
        arm = rng.choice(["same", "changed", "added"])
        keys = rng.choice([{"share": 0}, {"share": 3}, {"max_messages_per_day": 2}])
        choices.append({"stages": {name: {"arms": {arm: keys}}}})
    return rng.choice(choices)
