"""Further components that learn, each with keys of its own, added to a trial.

They have their own random numbers, so a seed that gets none of them gives the same trial as ever.
"""

from tests.generated import staff
from tests.generated.protocols import LEARNED_FACTOR, PRIOR, WEAR, some

# Each table gives a key's chance of being set, and the values that it may then take.
_AMENDABLE = {
    "action_cost": (0.3, [0, 0.4]),
    "first_reward_sd": (0.2, [3]),
    "allocation": (0.4, [{"lower": 0.1, "upper": 0.7, "c": 2}, {"upper": 0.85}, {"b": 2}]),
    "fallback_probability": (0.2, [0.3]),
    "warm_up": (0.2, [{"days": 1, "probability": 0.4}, {"days": 0, "participants": 1}]),
    "update_time": (0.2, ["06:00", "23:00"]),
    "update_every_days": (0.3, [1, 2]),
    "hyperparameter_every_days": (0.3, [1, 2]),
}
_FIXED = {
    "preset": (0.4, ["paper", "recommended", "recommended-2"]),
    "reward": (0.4, [{"min": 0, "max": 4}, {"min": -5, "max": 500}]),
    "baseline": (0.4, [["intercept", "mood"], {"intercept": PRIOR, "site": PRIOR}]),
    "advantage": (0.4, [["intercept", "mood"], {"intercept": PRIOR}]),
    "delayed_cost": (0.4, ["fixed", "learned"]),
    "dosage": (0.2, [PRIOR, {"sd": 0.2}]),
    "noise_variance": (0.2, [2]),
    "random_effects_variance": (0.2, [0.1]),
    "covariance": (0.2, ["diagonal", "full"]),
    "shrinkage": (0.2, [0, 3]),
    "shrinkage_follows_noise": (0.2, [True, False]),
    "action_centering": (0.2, [True, False]),
    "factors": (0.2, [{"framing": LEARNED_FACTOR}]),
}


def with_learners(rng, protocol):
    """The protocol, in which one other component or more has a model too."""
    components = protocol["components"]
    others = [name for name in components if name != protocol["learning_component"]]
    further = rng.sample(others, rng.choice([1, len(others)]))
    for name in further:
        keys = components[name]
        keys |= some(rng, _AMENDABLE | _FIXED)
        if keys.get("delayed_cost") == "learned":
            keys |= some(rng, {"wear": (0.6, [WEAR])})
        # An arm that always sends may learn levels, and only by `rebandit`.
        may_pool = not protocol.keys() & {"arms", "stages"}
        keys["policy"] = rng.choice(["rebandit"] * 3 + ["blr"] * may_pool + ["fixed"])
        if keys["policy"] == "fixed":
            keys["has_model"] = True
    if rng.random() < 0.6:
        counted = rng.choice(list(components))
        protocol["state"]["their_rewards"] = {"from": "reward", "window": 2, "component": counted}
    if "arms" in protocol and rng.random() < 0.3:
        protocol["arms"]["other"]["teaches"] = further
        for name in further:  # one that always sends would otherwise have none
            components[name]["has_model"] = True
    return protocol, further


def steps(rng, further, any_time):
    """Amendments of the further learners' keys, and updates that staff ask for."""
    made = []
    for _ in range(rng.randrange(1, 4)):
        name = rng.choice(list(_AMENDABLE))
        changes = rng.choice(
            [{name: rng.choice(_AMENDABLE[name][1])}] * 4 + [{"policy": "rebandit"}]
        )
        changes = {"components": {rng.choice(further): changes}}
        made.append(staff.step(any_time(), "amend_study", changes=changes))
    return [*made, staff.step(any_time(), "update", component=rng.choice(further))]
