"""Looks at the results. Only unblinded staff may look, and a look is logged before it is shown."""

from collections.abc import Iterator
from contextlib import contextmanager

from pydantic import Field
from sqlalchemy import Connection

from app.postgres.engines import snapshot
from app.service.access.blinding import check_unblinded
from app.service.answers import Answer
from app.service.participants.catching_up import catch_up
from app.service.results.comparisons import Comparer, Comparison
from app.service.results.effects import MessageEffect, effect_in, moderators_of
from app.service.results.findings import (
    ArmDose,
    Findings,
    dose_by_arm,
    findings_in,
    why_not_collected,
)
from app.service.results.no_estimate import NoEstimate
from app.service.results.topics import Topic
from app.service.runtime import Runtime, Study
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.trial.errors import Conflict, Invalid

VIEW_RESULTS_ACTION = "view_results"  # the staff log's name for a look at the results
_LONGEST_SUBJECT = 600  # the log's subjects are indexed, which limits their size


class Comparisons(Answer):
    """The arms, kinds of message and levels side by side, on one outcome of one component."""

    component: str | None
    outcome: str | None = Field(description="Null: the reward.")
    comparisons: list[Comparison]
    dose_by_arm: list[ArmDose] = Field(description="Of this component's messages.")


class Effects(Comparisons, MessageEffect):
    """The causal excursion effect of a message so far, and the design's comparisons."""


def look_at_results(
    runtime: Runtime,
    actor: Actor,
    study: Study,
    component: str | None,
    outcome: str | None,
    moderator: str | None,
    reason: str | None,
) -> tuple[Findings, list[ArmDose]]:
    """Return every estimate that can be made, the reason for each other, and each arm's dose."""
    topic = _checked_topic(actor, study, component, outcome, moderator)
    with _snapshot(runtime, study) as db:
        findings = findings_in(db, study, Comparer(runtime, db, study), topic, moderator)
        doses = dose_by_arm(db, study, topic.component)
    log_look(runtime, actor, study, _subject(topic, moderator, findings.comparisons), reason)
    return findings, doses


def look_at_effects(
    runtime: Runtime,
    actor: Actor,
    study: Study,
    component: str | None,
    outcome: str | None,
    moderator: str | None,
    reason: str | None,
) -> Effects:
    """Return a message's effect with the comparisons, or refuse if that effect has no estimate."""
    topic = _checked_topic(actor, study, component, outcome, moderator)
    _require_collected(study, topic)
    with _snapshot(runtime, study) as db:
        effect, not_moderated = effect_in(db, study, topic, moderator)
        if why_not := effect if isinstance(effect, NoEstimate) else not_moderated:
            raise Conflict("not_estimable", why_not.reason)
        compared = _comparisons_in(runtime, db, study, topic)
    log_look(runtime, actor, study, _subject(topic, moderator, compared.comparisons), reason)
    return Effects.of(vars(effect) | vars(compared))


def look_at_comparisons(
    runtime: Runtime,
    actor: Actor,
    study: Study,
    component: str | None,
    outcome: str | None,
    reason: str | None,
) -> Comparisons:
    """Return the comparisons alone, which a design that always sends has too."""
    topic = _checked_topic(actor, study, component, outcome, None)
    _require_collected(study, topic)
    with _snapshot(runtime, study) as db:
        compared = _comparisons_in(runtime, db, study, topic)
    log_look(runtime, actor, study, _subject(topic, None, compared.comparisons), reason)
    return compared


def _checked_topic(
    actor: Actor, study: Study, component: str | None, outcome: str | None, moderator: str | None
) -> Topic:
    """Return what a look is about. Refuse blinded staff, and names that the study does not have."""
    check_unblinded(actor)
    protocol = study.protocol
    protocol.schedule.check_component(component)
    allowed = moderators_of(protocol)
    if moderator is not None and moderator not in allowed:
        raise Invalid("invalid_input", f"moderator: must be one of {', '.join(allowed)}")
    if outcome == "reward" and outcome not in protocol.all_outcomes:
        outcome = None
    if outcome is not None and outcome not in protocol.all_outcomes:
        names = ", ".join(["reward", *protocol.all_outcomes])
        raise Invalid("invalid_input", f"outcome: must be one of {names}")
    return Topic(component or protocol.learning_component, outcome)


def _require_collected(study: Study, topic: Topic) -> None:
    """Refuse an outcome that belongs only to other components."""
    if why_not := why_not_collected(study.protocol, topic):
        raise Invalid("invalid_input", f"outcome: {why_not.reason}")


@contextmanager
def _snapshot(runtime: Runtime, study: Study) -> Iterator[Connection]:
    """Yield a snapshot that holds what an export would, while holding one of the exports' slots."""
    with runtime.limits.exports.slot():
        catch_up(runtime, study.id)  # or a point that a stop has just cancelled could still stand
        with snapshot(runtime.jobs) as db:
            yield db


def _comparisons_in(runtime: Runtime, db: Connection, study: Study, topic: Topic) -> Comparisons:
    """Make the topic's comparisons, and count each arm's dose."""
    return Comparisons.of(
        topic._asdict(),
        comparisons=Comparer(runtime, db, study).compare(topic),
        dose_by_arm=dose_by_arm(db, study, topic.component),
    )


def _subject(topic: Topic, moderator: str | None, comparisons: list[Comparison]) -> str | None:
    """Say for the log what was looked at, such as "walk on mood by day, comparing arms"."""
    asked = (
        topic.component,
        topic.outcome and f"on {topic.outcome}",
        moderator and f"by {moderator}",
    )
    shown = ", ".join(
        made.factor or made.stage or made.compares for made in comparisons if made.differences
    )
    parts = " ".join(filter(None, asked)), shown and f"comparing {shown}"
    return ", ".join(filter(None, parts))[:_LONGEST_SUBJECT] or None


def log_look(
    runtime: Runtime, actor: Actor, study: Study, subject: str | None, reason: str | None
) -> None:
    """Write a look at `subject` in the study's log. Call it before anything is shown."""
    check_unblinded(actor)
    with runtime.requests.begin() as db:
        staff_actions.log(db, actor, VIEW_RESULTS_ACTION, study.id, subject, reason)
