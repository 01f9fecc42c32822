"""The keys in force for one arm and one component, and what follows only from those."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from app.trial.protocol.dispatch_tables import USUAL_EXPIRY_MINUTES, Dispatch
from app.trial.protocol.factors import FactorKeys
from app.trial.protocol.keys import Keys
from app.trial.protocol.overlays import Component, Overlay
from app.trial.protocol.policy_kinds import POLICY_KINDS, PolicyName
from app.trial.protocol.state_columns import KeysWithColumns
from app.trial.protocol.tables import Allocation
from app.trial.states.design import Range


class ResolvedKeys(KeysWithColumns):
    """A study's keys, with an arm's and then a component's overrides merged in."""

    component: str | None
    # By component, and under None the learning component's. A state may average any of them.
    reward_ranges: Mapping[str | None, Range]

    def reward_range(self, component: str | None) -> Range:
        """Return the range of a component's rewards or, with None, of the learning component's."""
        return self.reward_ranges.get(component, self.reward)

    @property
    def learns_sending(self) -> bool:
        """Whether the probability of a message is learned."""
        return POLICY_KINDS[self.policy].learns and self.send == "randomised"

    @cached_property
    def learner(self) -> PolicyName:
        """The policy that is updated, whether it learns when to send or only which message."""
        if self.send != "never" and any(factor.learned for factor in self.factors.values()):
            return self.policy if POLICY_KINDS[self.policy].learns else "rebandit"
        return self.policy if self.learns_sending else "fixed"

    @property
    def allocator(self) -> PolicyName:
        """The policy that gives the probability of a message."""
        return self.policy if self.send == "randomised" else "fixed"

    @property
    def can_send(self) -> bool:
        """Whether a message is ever sent, if only in the warm-up."""
        return self.allocator != "fixed" or any(self._fixed_probabilities)

    @property
    def randomises(self) -> bool:
        """Whether chance ever decides if a message is sent, if only in the warm-up."""
        return self.allocator != "fixed" or any(0 < p < 1 for p in self._fixed_probabilities)

    @property
    def _fixed_probabilities(self) -> list[float]:
        """The fixed policy's probability, and that of a warm-up that applies."""
        warm_up = self.warm_up
        if warm_up and (warm_up.days or (warm_up.participants and self.learns)):
            return [self.fixed_probability, warm_up.probability]
        return [self.fixed_probability]

    @property
    def learns(self) -> bool:
        """Whether anything is learned: when to send, or which message."""
        return POLICY_KINDS[self.learner].learns

    @property
    def personalises(self) -> bool:
        """Whether each participant has weights of their own."""
        return POLICY_KINDS[self.learner].personalises

    def curve(self, noise_variance: float | None) -> Allocation:
        """Return the allocation curve under a policy whose fitted σ² is `noise_variance`."""
        curve = self.allocation
        if not curve.follows_noise or noise_variance is None or noise_variance <= 0:
            return curve
        steepness = curve.b * math.sqrt(self.noise_variance / noise_variance)
        return curve.model_copy(update={"b": steepness})


def merged_keys(study: Keys, overlays: list[Overlay]) -> dict[str, Any]:
    """Return every key's value, with each overlay laid over the study's in turn."""
    keys = {name: getattr(study, name) for name in Keys.model_fields}
    for overlay in overlays:
        keys = overlay.laid_over(keys)
    return keys


def resolve(
    study: Keys,
    overlays: list[Overlay],
    component: str | None,
    reward_ranges: Mapping[str | None, Range],
) -> ResolvedKeys:
    """Merge the overlays into the study's keys, and settle the keys that depend on others."""
    keys = merged_keys(study, overlays)
    keys["factors"] = {
        name: FactorKeys(learned=False).over(factor)
        if any(overlay.stops_learning(name) for overlay in overlays)
        else factor
        for name, factor in keys["factors"].items()
    }
    overrides = [overlay.overrides for overlay in overlays]
    with_a_policy = [given for given in overrides if "policy" in given]
    if with_a_policy and not POLICY_KINDS[keys["policy"]].learns:
        # A warm-up is meant for the policy beside which it is written, so a control arm has none.
        keys["warm_up"] = with_a_policy[-1].get("warm_up")
    for given in overrides:
        if given.keys() & {"preset", "delayed_cost"}:
            keys["wear"] = given.get("wear")  # or else a component could not do without it
    if keys["send"] != "randomised":
        keys |= _keys_for_a_certain_action(keys)
    if keys["dispatch"] or keys["question"]:
        points = next((overlay for overlay in overlays if isinstance(overlay, Component)), study)
        keys |= _keys_for_dispatch(keys, points.times_of_day)
    return ResolvedKeys.model_construct(**keys, component=component, reward_ranges=reward_ranges)


def _keys_for_dispatch(keys: dict[str, Any], times_of_day: list[str]) -> dict[str, Any]:
    """Return the times and the expiry of a component's points, if the service makes them.

    Otherwise it has no times and no question, as in a component that events trigger.
    """
    if not (keys["dispatch"] and times_of_day):
        return {"dispatch": None, "question": None}
    given = keys["dispatch"].times
    times = {name: given[name] for name in times_of_day if name in given}
    expiry = keys["expires_after_minutes"]
    return {
        "dispatch": Dispatch.model_construct(times=times),
        "expires_after_minutes": USUAL_EXPIRY_MINUTES if expiry is None else expiry,
    }


def _keys_for_a_certain_action(keys: dict[str, Any]) -> dict[str, Any]:
    """Return the probability and the warm-up that go with `send = "always"` or `"never"`.

    A warm-up stays only where it holds learned factors to their shares.
    """
    probability = float(keys["send"] == "always")
    warm_up = None
    if keys["warm_up"] and probability and any(f.learned for f in keys["factors"].values()):
        warm_up = keys["warm_up"].model_copy(update={"probability": probability})
    return {"fixed_probability": probability, "warm_up": warm_up}
