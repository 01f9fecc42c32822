"""The methods' sentences on what arms may differ in: probabilities, content and limits."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from app.service.manuscript.prose import (
    approximately,
    counted,
    listed,
    named,
    number,
    quoted,
    sentence,
    term,
)
from app.trial.protocol.factors import Factor
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.protocol.stages import Pathway

# What holds on a pathway. Each clause is under its subject, which can follow "there was no".
_Clauses = dict[str, str]

# Each limit's subject, and its clause for a value.
_LIMITS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "max_messages_per_day": (
        "daily limit",
        lambda most: (
            f"a participant could get {'at most ' * bool(most)}{counted(most, 'message')} a day"
        ),
    ),
    "max_messages_per_week": (
        "weekly limit",
        lambda most: (
            f"a participant could get {'at most ' * bool(most)}"
            f"{counted(most, 'message')} in any seven days"
        ),
    ),
    "min_points_between_messages": (
        "least number of points between messages",
        lambda gap: gap and f"at least {counted(gap, 'point')} had to lie between two messages",
    ),
    "min_minutes_between_messages": (
        "least time between messages",
        lambda gap: gap and f"messages had to be at least {counted(gap, 'minute')} apart",
    ),
    "min_minutes_between_events": (
        "least time between events",
        lambda gap: (
            gap
            and f"an event was unavailable within {counted(gap, 'minute')} of another available one"
        ),
    ),
}


def rule_sentences(protocol: Protocol, component: str | None) -> Iterator[str]:
    """Yield the sentences on one component's messages, each with the arms in which it holds."""
    yield from _by_arm(protocol, lambda pathway: _clauses(protocol, pathway, component))
    if component and (own := _limit_clauses(protocol.components[component])):
        yield f"Within this component, {listed(own.values())}."


def limit_sentences(protocol: Protocol) -> Iterator[str]:
    """Yield the sentences on when a point was unavailable, whatever its component."""
    causes = ["during a pause", "after a withdrawal or opt-out"]
    causes += ["when the app reported that the participant was unavailable"] * protocol.has_app
    limits = list(_by_arm(protocol, lambda pathway: _shared_limits(protocol, pathway)))
    if limits or any(map(_limit_clauses, protocol.components.values())):
        causes.append("when a limit on messages had been reached")
    yield f"A point was unavailable, and had no message, {listed(causes, 'or')}."
    yield from limits
    if protocol.dispatched:
        yield "Participants could opt out of all texts by replying STOP."


def stage_arm_sentences(protocol: Protocol, stage: str, arm: str) -> Iterator[str]:
    """Yield the sentences on what a stage's arm changed for those who were drawn into it."""
    first_arms = [name for name in protocol.arms or [None] if protocol.stages[stage].takes(name)]
    changed_in: dict[str, list[str | None]] = {}
    for first_arm in first_arms:
        for clause in _changes(protocol, Pathway(first_arm), Pathway.of(first_arm, {stage: arm})):
            changed_in.setdefault(clause, []).append(first_arm)
    if not changed_in:
        yield f"Allocation to {quoted(arm)} did not change the service's messages."
    for clause, arms in changed_in.items():
        origin = "" if arms == first_arms else f" from {named('arm', arms)}"
        yield f"After allocation to {quoted(arm)}{origin}, {clause}."


def arm_clauses(protocol: Protocol, stage: str | None, arm: str) -> Iterator[str]:
    """Yield what holds in an arm that an amendment added. Of a stage's arm, what it changed."""
    if stage:
        for told in stage_arm_sentences(protocol, stage, arm):
            yield told[0].lower() + told[1:-1]
        return
    for component in protocol.components or [None]:
        scope = f"in {named('component', [component])}, " if component else ""
        yield from (
            scope + clause for clause in _clauses(protocol, Pathway(arm), component).values()
        )
    yield from _shared_limits(protocol, Pathway(arm)).values()


def _changes(protocol: Protocol, before: Pathway, after: Pathway) -> Iterator[str]:
    """Yield a clause for each rule that differs on the second pathway."""
    components: list[str | None] = list(protocol.components or [None])
    changed_in: dict[str, list[str | None]] = {}
    for component in components:
        old, new = (_clauses(protocol, pathway, component) for pathway in (before, after))
        for clause in _differences(old, new, protocol.keys_for(after, component).can_send):
            changed_in.setdefault(clause, []).append(component)
    for clause, names in changed_in.items():
        yield clause if names == components else f"in {named('component', names)}, {clause}"
    sends = sends_any(protocol, after)
    yield from _differences(
        _shared_limits(protocol, before), _shared_limits(protocol, after), sends
    )


def _differences(old: _Clauses, new: _Clauses, sends: bool) -> Iterator[str]:
    """Yield the new clauses, and say which subjects have gone if messages are still sent."""
    yield from (clause for subject, clause in new.items() if clause != old.get(subject))
    if sends:
        yield from (f"there was no {subject}" for subject in old if subject not in new)


def _by_arm(protocol: Protocol, clauses_on: Callable[[Pathway], _Clauses]) -> Iterator[str]:
    """Yield each clause as a sentence, which names its arms unless it holds in all of them."""
    arms: list[str | None] = list(protocol.arms or [None])
    holds_in: dict[str, list[str | None]] = {}
    for arm in arms:
        for clause in clauses_on(Pathway(arm)).values():
            holds_in.setdefault(clause, []).append(arm)
    previous: list[str | None] = []
    for clause, names in holds_in.items():
        if names == arms:
            scope = "in every arm, " if previous and previous != arms else ""
        elif names == previous:
            scope = "in that arm, " if len(names) == 1 else "in those arms, "
        else:
            scope = f"in {named('arm', names)}, "
        yield sentence(scope + clause)
        previous = names


def sends_any(protocol: Protocol, pathway: Pathway) -> bool:
    """Whether any component can send a message on this pathway."""
    return any(protocol.keys_for(pathway, name).can_send for name in protocol.components or [None])


def _clauses(protocol: Protocol, pathway: Pathway, component: str | None) -> _Clauses:
    """Return what holds for one component's messages on one pathway."""
    if not protocol.exists_in(pathway.arm, component):
        return {"probability": "this component had no decision points"}
    keys = protocol.keys_for(pathway, component)
    clauses = {"probability": _probability(keys), "warm-up": _warm_up(keys)}
    if keys.can_send:
        if keys.messages:
            clauses["draw of the message's kind"] = (
                f"a message's kind was {_drawn_among(keys.messages)}"
            )
        for name, factor in keys.factors.items():
            clauses[f"factor {quoted(name)}"] = _factor(name, factor)
        clauses["learning of levels"] = _mixtures(keys.factors)
        if keys.dispatch and keys.texts:
            bank_size = sum(
                text.when.get("component", component) == component for text in keys.texts.values()
            )
            clauses["bank of texts"] = (
                f"a message's text was drawn from a bank of {counted(bank_size, 'text')}, "
                "among those that fitted, with no repeat for a participant until all had been used"
            )
        if keys.expires_after_minutes is not None:
            late = counted(keys.expires_after_minutes, "minute")
            clauses["expiry"] = f"a point was not randomised if it was more than {late} late"
    return {subject: clause for subject, clause in clauses.items() if clause}


def _probability(keys: ResolvedKeys) -> str:
    """Say with what probability a message was sent."""
    sent = "a message was assigned at each available point"
    if keys.learns_sending:
        bounds = f"between {number(keys.allocation.lower)} and {number(keys.allocation.upper)}"
        whose = "for each participant" if keys.personalises else "for all participants together"
        return f"{sent} with a probability that was learned {whose}, and kept {bounds}"
    if keys.allocator == "budget" and (budget := keys.budget):
        blocks = ""
        if budget.split_at:
            blocks = (
                f"; the day was split at {listed(budget.split_at)} into blocks, each of which had "
                "an equal part of the messages and of the points"
            )
        return (
            f"{sent} with a probability, between {number(budget.lower)} and "
            f"{number(budget.upper)}, that spread what was left of an average of "
            f"{counted(budget.messages_per_day, 'message')} a day over the points still expected "
            f"(at first {number(budget.expected_points)} a day, later the participant's own number)"
            f"{blocks}"
        )
    if keys.fixed_probability == 0:
        return "no message was sent, though the proximal outcome could still be recorded"
    if keys.fixed_probability == 1:
        return "a message was assigned at every available point"
    return f"{sent} with a fixed probability of {number(keys.fixed_probability)}"


def _warm_up(keys: ResolvedKeys) -> str:
    """Say what held during the warm-up, or return "" if it never applies."""
    if not (warm_up := keys.warm_up):
        return ""
    periods = []
    if warm_up.days:
        days = "day" if warm_up.days == 1 else counted(warm_up.days, "day")
        periods.append(f"during each participant's first {days}")
    if warm_up.participants and keys.learns:
        people = counted(warm_up.participants, "participant")
        periods.append(f"until the model had learned from {people}")
    if not periods:
        return ""
    if keys.send != "randomised":
        return f"learned factors followed their starting probabilities {', and '.join(periods)}"
    return f"the probability was instead {number(warm_up.probability)} {', and '.join(periods)}"


def _factor(name: str, factor: Factor) -> str:
    """Say how a factor's level was drawn."""
    subject = f"a message's {quoted(name)}"
    if factor.learned:
        given = f", given {listed(map(term, factor.moderators))}" if factor.moderators else ""
        return (
            f"{subject} was at first {_drawn_among(factor.shares)}, which were then learned{given}"
        )
    exceptions = [
        f"where {quoted(attribute)} was {quoted(value)}, these were "
        + listed(
            approximately(own.normalised_shares.get(level, 0)) for level in factor.normalised_shares
        )
        for attribute in factor.shares_by
        for value, own in factor.by_value.items()
    ]
    return "; ".join([f"{subject} was {_drawn_among(factor.shares)}", *exceptions])


def _mixtures(factors: Mapping[str, Factor]) -> str:
    """Say how the learned factors' probabilities were made, once for those that are alike."""
    alike: dict[tuple[float, float], list[str]] = {}
    for name, factor in factors.items():
        if factor.learned:
            alike.setdefault((factor.exploration, factor.steepness), []).append(quoted(name))
    return "; ".join(
        f"the learned probabilities of {listed(names)} mixed the starting ones, with weight "
        f"{number(exploration)}, and a softmax of the levels' estimated effects, with a steepness "
        f"of {number(steepness)} per residual standard deviation"
        for (exploration, steepness), names in alike.items()
    )


def _drawn_among(shares: Mapping[str, float]) -> str:
    """Write "drawn from “a” and “b” with equal probabilities", without the retired levels."""
    levels = [quoted(level) for level, share in shares.items() if share]
    if len(levels) == 1:
        return f"always {levels[0]}"
    return f"drawn from {listed(levels)} {_with_probabilities(shares)}"


def _with_probabilities(shares: Mapping[str, float]) -> str:
    """Write the probabilities that these shares give, in their order."""
    drawn = [share for share in shares.values() if share]
    if len(set(drawn)) == 1:
        return "with equal probabilities"
    return f"with probabilities {listed(approximately(share / sum(drawn)) for share in drawn)}"


def _shared_limits(protocol: Protocol, pathway: Pathway) -> _Clauses:
    """Return the study's or the arm's limits, which count the messages of all components."""
    if not sends_any(protocol, pathway):
        return {}
    clauses = _limit_clauses(protocol.keys_for(pathway))
    events, _ = _LIMITS["min_minutes_between_events"]
    between_events = clauses.pop(events, None)
    if len(protocol.components) > 1:
        clauses = {subject: f"{clause}, over all components" for subject, clause in clauses.items()}
    if between_events and protocol.schedule.triggered:
        clauses[events] = between_events
    return clauses


def _limit_clauses(keys: object) -> _Clauses:
    """Return a clause for each limit that these keys, or a component's own, have set."""
    values = {name: getattr(keys, name) for name in _LIMITS}
    return {
        subject: clause
        for name, (subject, clause_for) in _LIMITS.items()
        if values[name] is not None and (clause := clause_for(values[name]))
    }
