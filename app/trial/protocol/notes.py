"""What is allowed in a protocol, but is probably a mistake."""

from collections.abc import Iterator
from itertools import product, starmap
from operator import attrgetter

from app.trial.protocol.dispatch_notes import dispatch_notes
from app.trial.protocol.factors import Factor
from app.trial.protocol.new import default_protocol
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.schedule.zones import zone_notes
from app.trial.states.design import states_in_term
from app.trial.states.state_rules import Category, RecentMessages, RecentRewards
from app.trial.wording import plain, rounded

_LEAST_EXPLORATION = 0.1
# The widths of a reward's range that the defaults suit, as multiples of the paper's.
_NARROWEST = 0.5
_WIDEST = 4.0


def protocol_notes(protocol: Protocol) -> list[str]:
    """Return a warning for each thing in the protocol that is probably a mistake."""
    return [
        *zone_notes(protocol.timezone),
        *_learner_notes(protocol),
        *_counted_component_notes(protocol),
        *_unused_probability_notes(protocol),
        *_warm_up_notes(protocol),
        *_factor_notes(protocol),
        *_budget_notes(protocol),
        *_arm_notes(protocol),
        *_stage_notes(protocol),
        *dispatch_notes(protocol),
    ]


def _learner_notes(protocol: Protocol) -> Iterator[str]:
    """Warn of each model's settings. Where there are several, a note names its component."""
    for keys in protocol.learners:
        where = f"In the component {keys.component}: " if protocol.has_several_models else ""
        yield from (where + note for note in (*_scale_notes(keys), *_hidden_cost_notes(keys)))


def _counted_component_notes(protocol: Protocol) -> Iterator[str]:
    """Warn of a state that a second learner uses, and that may be taken to count its own points."""
    first, *others = protocol.learning_components
    for name, rule in protocol.state.items():
        if isinstance(rule, RecentMessages | RecentRewards) and not rule.component:
            users = [other for other in others if name in protocol.states_with_weights(other)]
            if users:
                counted = "rewards" if isinstance(rule, RecentRewards) else "messages"
                yield (
                    f"state.{name} counts the {counted} of {first}, also where {plain(users)} "
                    "uses it. To say whose it counts, give it a `component`."
                )


def _arm_notes(protocol: Protocol) -> Iterator[str]:
    """Warn where only one arm is open, and where the arms have different points."""
    for stage in (None, *protocol.stages):
        if len(shares := protocol.open_shares(stage)) == 1:
            where = f" in the stage {stage}" if stage else ""
            yield f"Only the arm {min(shares)} is open{where}, so everyone gets it."
    for name, component in protocol.components.items():
        arms = component.only_in or ()
        if arms and all(protocol.keys_for(arm, name).send == "never" for arm in arms):
            yield (
                f'The component {name} never sends, since send = "never" holds in {plain(arms)}. '
                'To stop only an arm\'s other messages, give it policy = "fixed" and '
                "fixed_probability = 0."
            )
    if any(protocol.schedule_in(arm) is not protocol.schedule for arm in protocol.arms):
        yield (
            "With only_in, the arms have different decision points. So blinded staff can tell a "
            "participant's arm from their timeline."
        )


def _stage_notes(protocol: Protocol) -> Iterator[str]:
    """Warn of a stage that is never drawn, or that clashes with deciding ahead."""
    for name, stage in protocol.stages.items():
        if stage.day and stage.day > protocol.days:
            yield f"The stage {name} lies after the last day, so nobody is drawn in it."
        first_arms = [arm for arm in protocol.arms if stage.takes(arm)]
        is_silent = first_arms and all(
            protocol.arms[arm].overrides.get("send") == "never" for arm in first_arms
        )
        overrides = [arm.overrides for arm in stage.arms.values()]
        if is_silent and any(overrides) and not any("send" in keys for keys in overrides):
            yield f"The stage {name} is only for people who get no messages, and sets no `send`."
        for state, condition in stage.when.items():
            if stage.day == 1 and state not in protocol.attributes:
                yield f"The stage {name} is drawn on day 1, before anything is known of {state}."
            rule = protocol.state[state]
            if (
                protocol.has_several_models
                and isinstance(rule, RecentRewards)
                and not rule.component
            ):
                yield (
                    f"The stage {name} asks about {state}, which averages the rewards of "
                    f"{protocol.learning_component}. To be sure, give the state a `component`."
                )
            if isinstance(rule, Category):
                continue
            limits = protocol.keys_for().range_of(state)
            candidates = limits.min, limits.max, condition.at_least, condition.equals
            numbers = (limits.clip(value) for value in candidates if isinstance(value, int | float))
            if not any(map(condition.holds_for, numbers)):
                yield f"Nobody can qualify for the stage {name}: {state} runs from {limits}."
            elif condition.equals is None and all(
                map(condition.holds_for, (limits.min, limits.max))
            ):
                yield f"Every {state} meets the stage {name}'s condition: it runs from {limits}."
        if protocol.ahead_days and any(overrides) and not stage.day:
            yield (
                f"Someone who is drawn into an arm of the stage {name} that has keys of its own "
                f"loses the points that they hold, for up to {protocol.ahead_days} days, which "
                "biases the stage's comparison. A stage with a `day` has no such loss."
            )


def _budget_notes(protocol: Protocol) -> list[str]:
    """Warn of a budget that no policy uses, or that its own bounds make impossible to meet."""
    pairs = product(protocol.pathways, protocol.schedule.components)
    all_keys = [protocol.keys_for(arm, component) for arm, component in pairs]
    used = [keys.budget for keys in all_keys if keys.budget and keys.allocator == "budget"]
    if not used and any(keys.budget for keys in all_keys):
        return ['A budget is given, and not used. To use it, add policy = "budget".']
    notes = (
        f"A budget of {budget} cannot be met. Widen `lower` and `upper`."
        for budget in used
        if not budget.lower <= budget.messages_per_day / budget.expected_points <= budget.upper
    )
    return list(dict.fromkeys(notes))


def _factor_notes(protocol: Protocol) -> list[str]:
    """Warn of factors that are learned nowhere, have unused moderators, or hardly explore."""
    learned = {}
    declared: dict[str, Factor] = {}
    for pathway, component in product(protocol.pathways, protocol.learning_components):
        keys = protocol.keys_for(pathway, component)
        if keys.learns:
            learned.update(
                {name: factor for name, factor in keys.factors.items() if factor.learned}
            )
    for component in protocol.learning_components:
        declared.update(protocol.declared_as_learned(component))
    notes = [
        f"factors.{name} is learned nowhere: it needs an arm and a component that send messages, "
        'and do not say policy = "fixed".'
        for name in declared
        if name not in learned
    ]
    notes += [
        f"factors.{name} has moderators, but is not learned. To use them, add learned = true."
        for name, factor in protocol.factors.items()
        if factor.moderators and name not in declared
    ]
    return notes + [
        f"factors.{name} hardly explores, so its levels may be impossible to compare afterwards."
        for name, factor in learned.items()
        if factor.exploration < _LEAST_EXPLORATION
    ]


def _warm_up_notes(protocol: Protocol) -> Iterator[str]:
    """Warn where a probability of 0 seems to stop all messages, and a warm-up still sends some."""
    places = product(protocol.pathways, protocol.schedule.components)
    if any(
        keys.allocator == "fixed" and keys.fixed_probability == 0 and keys.can_send
        for keys in starmap(protocol.keys_for, places)
    ):
        yield (
            "The fixed probability is 0, but people in their warm-up still get messages. "
            "To send none, set warm_up.probability to 0 as well."
        )


def _unused_probability_notes(protocol: Protocol) -> list[str]:
    """Warn of each arm or component that sets a fixed probability, and yet learns its own."""
    paths = [
        f"arms.{name}"
        for name, arm in protocol.arms.items()
        if "fixed_probability" in arm.overrides and protocol.keys_for(name).learns_sending
    ]
    paths += [
        f"stages.{stage}.arms.{name}"
        for stage, name in dict.fromkeys(
            pathway.stages[0]
            for pathway in protocol.pathways
            if len(pathway.stages) == 1 and protocol.keys_for(pathway).learns_sending
        )
        if "fixed_probability" in protocol.stages[stage].arms[name].overrides
    ]
    paths += [
        f"components.{name}"
        for name, component in protocol.components.items()
        if "fixed_probability" in component.overrides
        and protocol.keys_for(None, name).learns_sending
    ]
    return [
        f'{path} has a fixed_probability, but learns. To use it, add policy = "fixed".'
        for path in paths
    ]


def _hidden_cost_notes(keys: ResolvedKeys) -> list[str]:
    """Warn of states that follow earlier messages, and so can hide a learned cost."""
    if not (keys.learns_sending and keys.learns_cost) or keys.wear:
        return []
    used = {name for term in (*keys.baseline, *keys.advantage) for name in states_in_term(term)}
    return [
        f"state.{name} follows earlier messages, so it can hide what they cost, and too many may "
        'be sent. Use preset = "recommended-2", which learns that cost without the states.'
        for name, rule in keys.state.items()
        if name in used and isinstance(rule, RecentMessages | RecentRewards)
    ]


def _scale_notes(keys: ResolvedKeys) -> list[str]:
    """Warn of defaults that were made for rewards from 0 to 3, if this range is far from that."""
    paper = default_protocol()
    low, high = keys.reward.min, keys.reward.max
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
    notes = []
    for key, (used, power) in scaled.items():
        default = attrgetter(key)(paper)
        if used and attrgetter(key)(keys) == default:
            notes.append(
                f"{key} is at its default of {plain(default)}, which suits rewards from 0 to 3. "
                f"For {plain(low)} to {plain(high)}, "
                f"set it to about {rounded(default * ratio**power, 2)}, "
                'or use preset = "recommended-2".'
            )
    return notes
