"""Small protocols that mix every key, and amendments to them. The service accepts each protocol."""

import json
import random

ZONES = [
    "UTC", "America/Los_Angeles", "America/Vancouver", "Europe/Berlin", "Asia/Kolkata",
    "Pacific/Auckland", "Pacific/Kiritimati", "Pacific/Pago_Pago", "Australia/Lord_Howe",
]  # fmt: skip
TIMES = ["morning", "noon", "evening"]
SITES = ["north", "south"]
_WEEK = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
_RANGES = [{"min": 0, "max": 9}, {"min": -1, "max": 12}]
PRIOR = {"mean": 0.0, "sd": 0.4, "random_effect_variance": 0.02, "weak": False}
_BUDGETS = [
    {"messages_per_day": 1.5, "expected_points": 3},
    {"messages_per_day": 2, "expected_points": 2, "lower": 0.1, "upper": 0.9},
]

# Each table gives a key's chance of being set, and the values that it may then take.
_OVERLAID = {  # by a study, an arm or a component
    "max_messages_per_day": (0.4, [1, 1, 1, 2, 2, 0]),
    "max_messages_per_week": (0.25, [2, 2, 3, 5]),
    "min_minutes_between_messages": (0.3, [30, 120, 120, 400]),
    "min_points_between_messages": (0.3, [1, 1, 2]),
    "min_minutes_between_events": (0.3, [1, 45]),
    "expires_after_minutes": (0.15, [5, 90]),
    "fixed_probability": (0.6, [0.5, 0.7, 0.7, 0.9]),
    "send": (0.06, ["always", "never", "randomised"]),
    "messages": (0.15, [{"tip": 1, "praise": 2}, {"tip": 1}]),
    "budget": (0.1, _BUDGETS),
    "factors": (0.15, [{"tone": {"shares": {"warm": 1, "dry": n}}} for n in (1, 3)]),
}
_AMENDABLE = {  # only by a study
    "days": (1, [2, 3, 3, 4, 4, 5]),
    "ahead_days": (0.7, [1, 2, 3, 3, 7, 0]),
    "timezone": (0.7, ZONES),
    "day_starts_at": (0.4, ["04:00", "04:00", "02:30", "00:00"]),
    "late_hours": (0.5, [0, 2, 12, 24]),
    "out_of_range": (0.2, ["clip", "refuse"]),
    "extra_fields": (0.2, ["keep", "refuse"]),
    "outcomes": (0.2, [{"sleep": limits} for limits in _RANGES]),
    "warm_up": (0.15, [{"days": 1, "probability": 0.6}, {"days": 0, "participants": 2}]),
    "allocation": (
        0.3,
        [
            {"lower": 0.4, "upper": 0.9, "b": 5, "c": 1},
            {"lower": 0.3, "upper": 0.95, "uncertainty": 2, "follows_noise": True},
        ],
    ),
    "fallback_probability": (0.2, [0.4, 0.6]),
    "action_cost": (0.2, [0, 0.3]),
    "first_reward_sd": (0.2, [1, 2]),
    "update_time": (0.2, ["02:30", "12:00"]),
    "update_every_days": (0.2, [1, 2]),
    "hyperparameter_every_days": (0.15, [3, 9]),
}
_FIXED = {
    "preset": (0.3, ["paper", "recommended", "recommended-2"]),
    "dosage": (0.2, [PRIOR]),
    "noise_variance": (0.2, [0.5, 4]),
    "random_effects_variance": (0.2, [0.05]),
    "covariance": (0.2, ["diagonal", "full"]),
    "shrinkage": (0.2, [0, 5]),
    "shrinkage_follows_noise": (0.2, [True, False]),
    "action_centering": (0.2, [True, False]),
}
_STATES = {
    "site": (1, [{"from": "attribute", "values": SITES}]),
    "recent": (0.6, [{"from": "action", "window": 2}]),
    "earned": (0.3, [{"from": "reward", "window": 3, "decay": 0.5, "scale": 9, "default": 0.5}]),
    "elapsed": (0.2, [{"from": "day", "scale": 5}, {"from": "day", "half_life": 2}]),
    "weekend": (0.2, [{"from": "weekend"}]),
}
LEARNED_FACTOR = {
    "shares": {"gain": 1, "loss": 1}, "learned": True, "moderators": ["site"], "exploration": 0.5,
    "steepness": 20, "sd": 0.3, "random_effect_variance": 0.02,
}  # fmt: skip
WEAR = {"window": 4, "decay": 0.8, "mean": -0.1, "sd": 0.5, "dosage_sd": 0.4, "caution": 1}


def generate_protocol(rng):
    shape = rng.choices(["miwaves", "scheduled", "events", "components"], [1, 3, 1, 7])[0]
    protocol = some(rng, _AMENDABLE | _FIXED | _OVERLAID) | {"state": some(rng, _STATES)}
    protocol |= _policy(rng, ["fixed"] * 5 + ["budget", "rebandit", "rebandit", "blr"])
    learns = protocol["policy"] in ("rebandit", "blr")
    if shape != "miwaves":
        protocol |= {"design": "custom", "reward": _RANGES[0]}
        protocol["state"]["mood"] = {"min": 0, "max": 5, "default": 2}
    if shape == "scheduled":
        protocol["times_of_day"] = _times(rng)
        protocol["state"]["first"] = {"from": "time_of_day", "is": protocol["times_of_day"][0]}
    if shape == "events":
        protocol |= {"triggered": True, "max_points_per_day": rng.choice([3, 6]), "ahead_days": 0}
    if shape == "components":
        protocol |= _components(rng, learns)
        if rng.random() < 0.4:
            counted = rng.choice(list(protocol["components"]))
            protocol["state"]["other"] = {"from": "action", "window": 2, "component": counted}
    if rng.random() < 0.12:
        protocol["weekdays"] = _weekdays(rng)
    if rng.random() < 0.35:
        protocol |= _arms(rng)
    if learns:
        _add_learning(rng, protocol)
    for keys in protocol.get("components", {}).values():
        if not keys.get("triggered"):
            keys.pop("min_minutes_between_events", None)
    if has_events(protocol):
        for keys in (protocol, *protocol.get("arms", {}).values()):
            keys.pop("min_points_between_messages", None)
    _split_budgets(protocol)
    return protocol


def _split_budgets(protocol):
    """It draws by a stream of its own, so that a seed that once found a fault keeps its trial."""
    rng = random.Random(json.dumps(protocol, sort_keys=True))
    for keys in (protocol, *protocol.get("components", {}).values()):
        if keys.get("triggered") and "budget" in keys and rng.random() < 0.6:
            splits = rng.choice([["13:00"], ["11:00", "16:00"], ["01:00", "12:00"]])
            keys["budget"] = keys["budget"] | {"split_at": splits}


def generate_amendment(rng, protocol):
    """The changes of one amendment. A few cannot work with the protocol, and are refused."""
    tables = [table for table in ("arms", "components") if table in protocol]
    if tables and rng.random() < 0.3:
        table = rng.choice(tables)
        name = rng.choice(list(protocol[table]))
        changes = _overlay_change(rng)
        if table == "components" and rng.random() < 0.3:
            leader = rng.choice([None, *protocol[table].keys() & {"walk"} - {name}])
            own = {"only_after": leader, "reward": _RANGES[1], "outcomes": {"steps": _RANGES[1]}}
            changes = dict([rng.choice(list(own.items()))])
        return {table: {name: changes}}
    kind = rng.choices(["time", "overlaid", "any", "range"], [5, 4, 3, 1])[0]
    if kind == "overlaid":
        return _overlay_change(rng)
    if kind == "range":
        return rng.choice([{"reward": _RANGES[1]}, {"state": {"mood": {"max": 7}}}])
    of_time = ["days", "days", "ahead_days", "day_starts_at", "late_hours"]
    name = rng.choice(of_time if kind == "time" else list(_AMENDABLE))
    return {name: rng.choice(_AMENDABLE[name][1])}


def overlay(rng):
    """Some of the keys that any arm may set."""
    return some(rng, _OVERLAID, 0.6)


def has_events(protocol):
    return any(keys.get("triggered") for keys in protocol.get("components", {0: protocol}).values())


def some(rng, table, scale=1.0):
    return {
        name: rng.choice(values)
        for name, (chance, values) in table.items()
        if rng.random() < chance * scale
    }


def _overlay_change(rng):
    if rng.random() < 0.2:
        return _policy(rng, ["fixed", "budget"])
    caps = [name for name in _OVERLAID if name.startswith(("max_", "min_"))]
    name = rng.choice(caps + list(_OVERLAID))
    is_removed = name in caps and rng.random() < 0.3
    return {name: None if is_removed else rng.choice(_OVERLAID[name][1])}


def _policy(rng, names):
    name = rng.choice(names)
    return {"policy": name} | ({"budget": rng.choice(_BUDGETS)} if name == "budget" else {})


def _times(rng):
    return sorted(rng.sample(TIMES, rng.choice([1, 2, 2, 3])), key=TIMES.index)


def _weekdays(rng):
    return sorted(rng.sample(_WEEK, 5), key=_WEEK.index)


def _components(rng, learns):
    """Their names fall on both sides of the leader's, since names must not decide anything."""
    components = {"walk": {"times_of_day": _times(rng)[:2]}}
    for name in rng.choice(
        [["urge"], ["urge"], ["ask"], ["zen"], ["ask", "urge"], ["zen", "urge"]]
    ):
        keys = {"times_of_day": _times(rng)[:2]}
        if name == "urge":
            keys = {"triggered": True, "max_points_per_day": rng.choice([3, 6])}
        components[name] = keys | ({"only_after": "walk"} if rng.random() < 0.35 else {})
    learner = rng.choice(list(components))
    for name, keys in components.items():
        keys |= some(rng, _OVERLAID, 0.35)
        keys |= some(rng, {"reward": (0.2, _RANGES), "outcomes": (0.2, [{"steps": _RANGES[0]}])})
        if rng.random() < 0.1:
            keys["weekdays"] = _weekdays(rng)
        if (learns and name != learner) or (not learns and rng.random() < 0.2):
            keys |= _policy(rng, ["fixed", "fixed", "budget"])
        if keys.get("triggered"):
            keys.pop("min_points_between_messages", None)
    return {"components": components, "learning_component": learner}


def _arms(rng):
    other = overlay(rng) | rng.choice(
        [{"send": "never"}, {"send": "always"}, _policy(rng, ["fixed", "budget"])]
    )
    other |= some(rng, {"share": (0.3, [1, 2]), "teaches": (0.3, [True, False])})
    arms = {"arms": {"usual": {"teaches": True}, "other": other}}
    return arms | some(rng, {"stratify_by": (0.5, [["site"]])})


def _add_learning(rng, protocol):
    if protocol.get("design") == "custom":
        terms = ["intercept", *protocol["state"]]
        protocol["baseline"] = rng.choice([terms, dict.fromkeys(terms, PRIOR)])
        moderators = [name for name in ("recent", "other") if name in protocol["state"]]
        protocol["advantage"] = {name: PRIOR | {"mean": 0.2} for name in ["intercept", *moderators]}
    if rng.random() < 0.5:
        protocol["delayed_cost"] = "learned"
        protocol |= some(rng, {"wear": (0.5, [WEAR])})
    if rng.random() < 0.3:
        learner = protocol.get("components", {}).get(protocol.get("learning_component"), protocol)
        learner["factors"] = {"framing": LEARNED_FACTOR}
        if "arms" in protocol:  # an arm with a budget learns its levels, and only by this policy
            protocol["policy"] = "rebandit"
