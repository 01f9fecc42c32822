"""What is allowed in a protocol, but is probably a mistake."""

from itertools import product
from operator import attrgetter

from app.trial.protocol.new import default_protocol
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.schedule.zones import zone_notes
from app.trial.states.design import factors
from app.trial.states.state_rules import RecentMessages, RecentRewards

_LEAST_EXPLORATION = 0.1
_NARROWEST, _WIDEST = 0.5, 4.0  # against the range that the defaults were made for


def protocol_notes(protocol: Protocol) -> list[str]:
    learner = protocol.keys_for()
    notes = zone_notes(protocol.timezone) + _scale_notes(learner) + _hidden_cost_notes(learner)
    notes += _unused_probability_notes(protocol) + _factor_notes(protocol)
    return notes + _budget_notes(protocol)


def _budget_notes(protocol: Protocol) -> list[str]:
    pairs = product(protocol.arms or [None], protocol.schedule.components)
    parts = [protocol.keys_for(*pair) for pair in pairs]
    used = [own.budget for own in parts if own.budget and own.allocator == "budget"]
    if not used and any(own.budget for own in parts):
        return ['A budget is given, and not used. To use it, add policy = "budget".']
    return [
        f"A budget of {own} cannot be met. Widen `lower` and `upper`."
        for own in dict.fromkeys(used)
        if not own.lower <= own.messages_per_day / own.expected_points <= own.upper
    ]


def _factor_notes(protocol: Protocol) -> list[str]:
    parts = [protocol.keys_for(arm) for arm in protocol.arms] or [protocol.keys_for()]
    learned = {n: f for part in parts if part.learns for n, f in part.factors.items() if f.learned}
    notes = [
        f"factors.{name} is learned nowhere: it needs an arm and a component that send messages, "
        'and do not say policy = "fixed".'
        for name in dict(protocol.declared_as_learned())
        if name not in learned
    ]
    notes += [
        f"factors.{name} has moderators, but is not learned. To use them, add learned = true."
        for name, own in protocol.factors.items()
        if own.moderators and name not in dict(protocol.declared_as_learned())
    ]
    return notes + [
        f"factors.{name} hardly explores, so its levels may be impossible to compare afterwards."
        for name, own in learned.items()
        if own.exploration < _LEAST_EXPLORATION
    ]


def _unused_probability_notes(protocol: Protocol) -> list[str]:
    overlays = [
        *((f"arms.{name}", own, (name, None)) for name, own in protocol.arms.items()),
        *((f"components.{name}", own, (None, name)) for name, own in protocol.components.items()),
    ]
    return [
        f'{key} has a fixed_probability, but learns. To use it, add policy = "fixed".'
        for key, own, which in overlays
        if "fixed_probability" in own.overrides and protocol.keys_for(*which).learns_sending
    ]


def _hidden_cost_notes(keys: ResolvedKeys) -> list[str]:
    if not (keys.learns_sending and keys.learns_cost) or keys.wear:
        return []
    used = {name for term in (*keys.baseline, *keys.advantage) for name in factors(term)}
    return [
        f"state.{name} follows earlier messages, so it can hide what they cost, and too many may "
        'be sent. Use preset = "recommended-2", which learns that cost without the states.'
        for name, rule in keys.state.items()
        if name in used and isinstance(rule, RecentMessages | RecentRewards)
    ]


def _scale_notes(keys: ResolvedKeys) -> list[str]:
    paper, (low, high) = default_protocol(), (keys.reward.min, keys.reward.max)
    ratio = (high - low) / (paper.reward.max - paper.reward.min)
    if not keys.learns or _NARROWEST <= ratio <= _WIDEST:
        return []
    priors = [*keys.baseline.values(), *keys.advantage.values()]
    shares_variance = any(prior.random_effect_variance is None for prior in priors)
    # By key: whether it is used, and the power of the rewards' scale that it goes with.
    scaled = {
        "noise_variance": (True, 2),
        "random_effects_variance": (keys.personalises and shares_variance, 2),
        "allocation.b": (keys.learns_sending, -1),
        "first_reward_sd": (not keys.learns_cost and keys.action_cost > 0, 1),
        "dosage.sd": (keys.learns_cost, 1),
    }
    return [
        f"{key} is at its default of {default:g}, which suits rewards from 0 to 3. For {low:g} to "
        f'{high:g}, set it to about {default * ratio**power:.2g}, or use preset = "recommended-2".'
        for key, (used, power) in scaled.items()
        if used and attrgetter(key)(keys) == (default := attrgetter(key)(paper))
    ]
