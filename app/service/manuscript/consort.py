"""What each box of the CONSORT diagram says. The boxes follow the template of CONSORT 2025."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from app.service.manuscript.flow import ArmFlow, Flow, StageFlow
from app.service.manuscript.prose import counted
from app.tabular.writer import csv_line
from app.trial.wording import words

CSV_HEADINGS = ("section", "arm", "depth", "label", "participants")
# The labels, or their beginnings, by which an archive's replay finds the counts that it checks.
ALLOCATED = "Allocated to"
NOT_RANDOMISED = "Of those allocated, not randomised"
EXCLUDED = "Excluded by staff"
ERASED = "Data erased"
ANALYSED = "Analysed for"
NOT_ANALYSED = "Excluded from analysis"

_MOST_REASONS = 5
_LONGEST_REASON = 120


class Count(NamedTuple):
    """One count in a box. It is a part of the nearest count above it that has a lesser depth."""

    label: str
    people: int
    depth: int = 0


Box = list[Count]


class Band(NamedTuple):
    """One row of the diagram, with a box for each arm. An arm with an empty box passes by."""

    title: str
    boxes: list[Box]


class Diagram(NamedTuple):
    """The boxes from the top down. The first two are empty if nobody said who was screened."""

    screened: Box
    not_enrolled: Box
    enrolled: Box
    bands: list[Band]
    footnotes: list[str]


def diagram_of(flow: Flow, is_rehearsal: bool) -> Diagram:
    """Put the counts into the diagram's boxes."""
    stages = dict.fromkeys(name for arm in flow.arms for name in arm.stages)
    bands = [
        Band("Allocation", [list(_allocation(arm)) for arm in flow.arms]),
        *(
            Band("Stage", [list(_stage(name, arm.stages.get(name))) for arm in flow.arms])
            for name in stages
        ),
        Band("Follow-up", [list(_follow_up(flow, arm)) for arm in flow.arms]),
        Band("Analysis", [list(_analysis(flow, arm)) for arm in flow.arms]),
    ]
    return Diagram(
        screened=[]
        if flow.screened is None
        else [Count("Assessed for eligibility", flow.screened)],
        not_enrolled=list(_not_enrolled(flow)),
        enrolled=list(_enrolled(flow)),
        bands=bands,
        footnotes=list(_footnotes(flow, is_rehearsal)),
    )


def diagram_csv(diagram: Diagram, flow: Flow) -> str:
    """Return each count of the diagram in a row, for those who draw their own."""
    rows: list[tuple[object, ...]] = [CSV_HEADINGS]
    for count in (*diagram.screened, *diagram.not_enrolled, *diagram.enrolled):
        rows.append(("Enrolment", None, count.depth, count.label, count.people))
    for band in diagram.bands:
        for arm, box in zip(flow.arms, band.boxes, strict=True):
            rows += [(band.title, arm.arm, count.depth, count.label, count.people) for count in box]
    return "".join(map(csv_line, rows))


def _parts(counts: dict[str, int], depth: int = 1) -> Iterator[Count]:
    """Yield those of these counts that are not 0."""
    return (Count(label, people, depth) for label, people in counts.items() if people)


def _not_enrolled(flow: Flow) -> Iterator[Count]:
    """Yield the counts of those who were screened and not enrolled."""
    if flow.screened is None:
        return
    total = flow.screened - flow.enrolled
    yield Count("Excluded", total)
    yield from (Count(reason, people, 1) for reason, people in flow.not_enrolled.items())
    if flow.not_enrolled:
        yield from _parts({"Reason not given": total - sum(flow.not_enrolled.values())})


def _enrolled(flow: Flow) -> Iterator[Count]:
    """Yield the count of those enrolled, who are called randomised only if they all were."""
    not_randomised = sum(arm.not_randomised for arm in flow.arms)
    is_randomised = flow.arms[0].arm is not None and not not_randomised
    yield Count("Randomised" if is_randomised else "Enrolled", flow.enrolled)
    if not_randomised:
        yield Count("Randomised", flow.enrolled - not_randomised, 1)
        yield Count("Arm not randomised by the service", not_randomised, 1)


def _allocation(arm: ArmFlow) -> Iterator[Count]:
    """Yield the counts of an arm's allocation, and of how far its people got the intervention."""
    name = "the intervention" if arm.arm is None else words(arm.arm)
    yield Count(f"{ALLOCATED} {name}", arm.allocated)
    yield Count("Had a decision point", arm.with_decision, 1)
    yield Count("Assigned at least one message", arm.with_message, 2)
    yield Count("Had no decision point", arm.allocated - arm.with_decision - arm.erased, 1)
    yield from _parts({"Not known: data erased": arm.erased})
    yield from _parts({NOT_RANDOMISED: arm.not_randomised}, depth=0)


def _stage(name: str, stage: StageFlow | None) -> Iterator[Count]:
    """Yield the counts of one arm's people at a stage; none if the stage does not take them."""
    if stage is None:
        return
    yield Count(f"Randomised in the stage “{words(name)}”", sum(stage.arms.values()))
    yield from (Count(f"To {words(arm)}", people, 1) for arm, people in stage.arms.items())
    yield from _parts({"Of those, drawn while excluded": stage.not_randomised}, depth=0)
    others = {
        "Did not qualify": stage.not_qualified,
        "Had withdrawn": stage.withdrawn_before,
        "Outside their consent or their days": stage.outside_consent,
        "Already excluded": stage.excluded_before,
        "Not considered": stage.not_considered,
    }
    yield Count("Not randomised in this stage", sum(others.values()))
    yield from _parts(others)


def _follow_up(flow: Flow, arm: ArmFlow) -> Iterator[Count]:
    """Yield the counts of an arm's follow-up. Those who discontinued may still have an outcome."""
    yield Count("Reached the last day", arm.completed)
    yield from _parts({"Still in follow-up": arm.in_follow_up}, depth=0)
    stopped = arm.withdrawn + arm.opted_out + arm.consent_ended + arm.study_closed
    yield Count("Discontinued intervention", stopped)
    yield from _parts({"Withdrawn": arm.withdrawn})
    yield from _reasons(arm.reasons.get("withdrawn", {}), arm.withdrawn, depth=2)
    yield from _parts({"Opted out of messages": arm.opted_out, "Consent ended": arm.consent_ended})
    yield from _parts({"Study closed": arm.study_closed})
    yield from _parts({EXCLUDED: arm.excluded}, depth=0)
    yield from _reasons(arm.reasons.get("excluded", {}), arm.excluded, depth=1)
    yield from _parts({ERASED: arm.erased}, depth=0)
    if flow.has_primary_outcome:
        yield Count("Lost to follow-up for primary outcome", arm.outcome_missing)


def _reasons(reasons: dict[str, int], total: int, depth: int) -> Iterator[Count]:
    """Yield the commonest of the reasons that staff typed, and a count of the rest."""
    commonest = Counter(dict(sorted(reasons.items()))).most_common(_MOST_REASONS)
    for reason, people in commonest:
        is_long = len(reason) > _LONGEST_REASON
        yield Count(reason[:_LONGEST_REASON] + "…" * is_long, people, depth)
    if commonest:
        yield from _parts({"Other reasons": total - sum(dict(commonest).values())}, depth)


def _analysis(flow: Flow, arm: ArmFlow) -> Iterator[Count]:
    """Yield the counts of those whom the analysis has, and of why it lacks the others."""
    outcome = "primary outcome" if flow.has_primary_outcome else "proximal outcome"
    yield Count(f"{ANALYSED} {outcome}", arm.analysed)
    for name, stage in arm.stages.items() if flow.has_primary_outcome else ():
        yield Count(f"Of those, in the stage “{words(name)}”", sum(stage.analysed.values()), 1)
        yield from (Count(f"In {words(own)}", stage.analysed.get(own, 0), 2) for own in stage.arms)
    yield Count(NOT_ANALYSED, arm.allocated - arm.analysed)
    yield from _parts(
        {
            f"No {outcome}": arm.outcome_missing,
            f"No {outcome} yet": arm.outcome_awaited,
            "No value of a baseline covariate": arm.control_missing,
            EXCLUDED: arm.excluded,
            ERASED: arm.erased,
        }
    )


def _footnotes(flow: Flow, is_rehearsal: bool) -> Iterator[str]:
    """Yield what a reader must know to read the counts."""
    if is_rehearsal:
        yield "This is a rehearsal on a simulated clock, and not a live trial."
    if flow.has_primary_outcome:
        yield (
            "Those lost to follow-up are also in one of the counts above them. Participants who "
            "discontinued are analysed if they have the primary outcome."
        )
    else:
        yield "Participants are analysed if they have the proximal outcome of at least one point."
    if left := sum(arm.left_afterwards for arm in flow.arms):
        yield f"After their last day, {counted(left, 'participant')} withdrew or opted out."
    if flow.always_excluded:
        yield (
            f"Not shown: {counted(flow.always_excluded, 'enrolment')} marked as excluded from the "
            "start, as test phones are."
        )
