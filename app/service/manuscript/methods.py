"""The methods in a journal's English: a paragraph for each subject, from the record alone."""

from collections.abc import Iterator

from app.service.answers import Answer
from app.service.manuscript.methods_allocation import allocation_sentences, stage_sentences
from app.service.manuscript.methods_amendments import amendment_sentences
from app.service.manuscript.methods_learning import learning_paragraphs
from app.service.manuscript.methods_points import context_sentences, point_sentences
from app.service.manuscript.methods_rules import limit_sentences, rule_sentences
from app.service.manuscript.prose import counted, listed, named, quoted, sentence
from app.service.manuscript.record import TrialRecord

_SOFTWARE = "Decisions were made by the reBandit decision service"
_RANDOMISATION = (
    "Each draw at a decision point was derived from the study's secret seed, the participant's "
    "identifier and the point's number (HMAC-SHA256), and was stored with its probability."
)


class Paragraph(Answer):
    """One paragraph of the methods."""

    heading: str
    text: str


def methods_of(record: TrialRecord) -> list[Paragraph]:
    """Write the methods. They describe the trial as it began, and then each amendment."""
    protocol = record.protocol
    paragraphs = [
        ("Design", list(_design(record))),
        ("Randomisation to arms", list(allocation_sentences(record))),
        *_interventions(record),
        ("Availability", list(limit_sentences(protocol))),
        *(
            ("Further randomisation", list(stage_sentences(protocol, stage)))
            for stage in protocol.stages
        ),
        ("Context", list(context_sentences(protocol))),
        *learning_paragraphs(record),
        ("Changes to the protocol", list(amendment_sentences(record))),
        ("Software and conduct", list(_conduct(record))),
    ]
    return [
        Paragraph(heading=heading, text=" ".join(sentences))
        for heading, sentences in paragraphs
        if sentences
    ]


def methods_text(paragraphs: list[Paragraph]) -> str:
    """Return the methods as plain text, with each paragraph on one line so that it pastes well."""
    return "\n".join(f"{paragraph.heading}\n{paragraph.text}\n" for paragraph in paragraphs)


def _design(record: TrialRecord) -> Iterator[str]:
    """Yield the sentences that name the design."""
    protocol = record.protocol
    if record.is_rehearsal:
        yield "[This describes a rehearsal on a simulated clock, and not a live trial.]"
    in_force = [
        protocol.keys_for(pathway, component)
        for pathway in protocol.pathways
        for component in protocol.components or [None]
    ]
    randomises_points = any(
        keys.randomises or (keys.can_send and (keys.factors or keys.messages)) for keys in in_force
    )
    design = "a micro-randomised trial" if randomises_points else "a study without randomisation"
    if len(protocol.arms) > 1:
        design = f"a parallel-group trial with {counted(len(protocol.arms), 'arm')}"
    elif protocol.stages and not randomises_points:
        design = "a trial"
    features = [
        *["micro-randomisation of messages"] * (len(protocol.arms) > 1 and randomises_points),
        *[counted(len(protocol.stages), "further randomisation")] * bool(protocol.stages),
    ]
    yield f"This was {design}{', which included ' + listed(features) if features else ''}."
    yield f"Each participant was to take part for {counted(protocol.days, 'day')}."
    if len(protocol.components) > 1:
        components = counted(len(protocol.components), "component")
        yield f"The intervention had {components}: {listed(map(quoted, protocol.components))}."
    if randomises_points:
        yield _RANDOMISATION
    if protocol.ahead_days:
        yield (
            f"So as to work offline, a phone could fetch its decisions up to "
            f"{counted(protocol.ahead_days, 'day')} ahead; these used the information available "
            "when they were fetched."
        )


def _interventions(record: TrialRecord) -> Iterator[tuple[str, list[str]]]:
    """Yield a paragraph for each component, on its points, its outcome and its messages."""
    protocol = record.protocol
    for component in protocol.components or [None]:
        heading = sentence(named("component", [component]))[:-1] if component else "Intervention"
        windows = record.import_windows.get(component, ())
        points = point_sentences(protocol, component, component in record.binary, windows)
        yield heading, [*points, *rule_sentences(protocol, component)]


def _conduct(record: TrialRecord) -> Iterator[str]:
    """Yield the sentences on the releases that really ran the trial, and on what disturbed it."""
    releases = record.decisions
    if not releases:
        yield "No decision has been made yet."
    elif len(releases) == 1:
        yield f"{_SOFTWARE}, version {releases[0].release}."
    else:
        each = (f"{made.release} ({counted(made.decisions, 'decision')})" for made in releases)
        yield f"{_SOFTWARE}, versions {listed(each)}."
    if set(record.update_releases) - {made.release for made in releases}:
        plural = "s" * (len(record.update_releases) > 1)
        yield f"Models were updated by version{plural} {listed(record.update_releases)}."
    if releases:
        decisions = counted(sum(made.decisions for made in releases), "decision point")
        randomised = sum(made.randomised for made in releases)
        yield (
            f"Among participants who were not excluded, it recorded {decisions}, and randomised "
            f"whether to send a message at {f'{randomised:,}' if randomised else 'none'} of them."
        )
    if fallbacks := sum(made.fallbacks for made in releases):
        points = counted(fallbacks, "point")
        yield f"At {points} the model gave no probability, and the fallback probability was used."
    if record.corrected_rewards:
        points = counted(record.corrected_rewards, "point")
        yield f"At {points}, the reward was corrected or retracted after it was first recorded."
    yield from _removals(record)
    if record.pauses:
        yield f"Staff paused all messages on {counted(record.pauses, 'occasion')}."
    if record.losses:
        yield (
            f"The database was restored from a backup on {counted(record.losses, 'occasion')}; "
            "points whose records may have been lost were not randomised again."
        )


def _removals(record: TrialRecord) -> Iterator[str]:
    """Yield the sentences on people who were learned from, and then excluded or erased."""
    removed = {"excluded": record.excluded_after_use, "erased": record.erased_after_use}
    groups = [
        f"{counted(count, 'participant')} who {'was' if count == 1 else 'were'} later {fate}"
        for fate, count in removed.items()
        if count
    ]
    if groups:
        yield (
            f"The algorithm had learned from {listed(groups)}; the decisions that were made in "
            "the meantime rest partly on their data."
        )
    if record.restarts:
        yield (
            f"At {counted(record.restarts, 'update')} that followed an exclusion or erasure, the "
            "model left those data out for good, and its variances began again from their starting "
            "values."
        )
