"""The flow of participants through the trial, in the counts that CONSORT 2025 asks for."""

from collections import Counter
from datetime import date, datetime, timedelta
from typing import Literal
from zoneinfo import ZoneInfo

from pydantic import Field

from app.service.answers import Answer
from app.service.manuscript.options import FlowOptions
from app.service.manuscript.people import People
from app.store.manuscript import Course
from app.trial.errors import Invalid
from app.trial.protocol.protocol import Protocol

Standing = Literal[
    "completed", "in_follow_up", "study_closed", "consent_ended", "withdrawn", "opted_out",
    "excluded", "erased",
]  # fmt: skip
_BY_PHASE: dict[str, Standing] = {
    "withdrawn": "withdrawn",
    "opted out": "opted_out",
    "excluded": "excluded",
    "erased": "erased",
}


class StageFlow(Answer):
    """What became of one arm's people at a stage. `arms` and the last five add up to it."""

    arms: dict[str, int]
    analysed: dict[str, int] = Field(default={}, description="Of `arms`, with a primary outcome.")
    not_randomised: int = Field(0, description="Of `arms`: drawn while excluded, and included.")
    excluded_before: int = Field(0, description="They were excluded by then, and still are.")
    withdrawn_before: int = 0
    outside_consent: int = Field(0, description="Or their last day was over.")
    not_qualified: int = 0
    not_considered: int = Field(0, description="Its day has not come, or nobody asked for it.")


class ArmFlow(Answer):
    """The counts of one arm, or of everyone in a study without arms."""

    arm: str | None
    allocated: int = 0
    not_randomised: int = Field(0, description="Their arm was given, or drawn while excluded.")
    with_decision: int = 0
    with_message: int = 0
    stages: dict[str, StageFlow]
    # These eight add up to `allocated`.
    completed: int = 0
    in_follow_up: int = Field(0, description="Active, paused, or not yet started.")
    study_closed: int = Field(0, description="The study was closed before their last day.")
    consent_ended: int = Field(0, description="Their consent ended before their last day.")
    withdrawn: int = 0
    opted_out: int = 0
    excluded: int = 0
    erased: int = 0
    left_afterwards: int = Field(0, description="They withdrew or opted out after their last day.")
    with_reward: int = 0
    # These four add up to `allocated`, with `excluded` and `erased`.
    analysed: int = Field(0, description="They have the primary outcome; with none, a reward.")
    outcome_awaited: int = Field(0, description="They lack it, and are still in follow-up.")
    outcome_missing: int = Field(0, description="They lack it, and their follow-up is over.")
    control_missing: int = Field(0, description="They have it, and lack a control of its analysis.")
    reasons: dict[str, dict[str, int]] = Field(
        default={}, description="For `withdrawn` and `excluded`, if they were asked for."
    )


class Flow(Answer):
    """The counts of the CONSORT diagram."""

    screened: int | None
    not_enrolled: dict[str, int] = Field(description="By the reasons that were given.")
    enrolled: int
    always_excluded: int = Field(description="Such as test phones. No other count has them.")
    has_primary_outcome: bool
    arms: list[ArmFlow]


class FlowCounter:
    """Counts participants into a `Flow`, one at a time."""

    def __init__(
        self, protocol: Protocol, closed_at: datetime | None, options: FlowOptions, people: People
    ) -> None:
        self._days = protocol.days
        day_start = protocol.schedule.day_starts_at
        self._day_start = timedelta(hours=day_start.hour, minutes=day_start.minute)
        self._closed_at = closed_at
        self._options = options
        self._with_outcome = people.with_outcome
        self._without_control = people.without_control
        self._always_excluded = 0
        self._arms = {
            arm: ArmFlow.of({"arm": arm, "stages": _empty_stages(protocol, arm)})
            for arm in protocol.arms or [None]
        }

    def add(self, course: Course) -> None:
        """Count one participant."""
        if course.always_excluded:
            self._always_excluded += 1
            return
        arm = self._arms[course.arm]
        arm.allocated += 1
        arm.not_randomised += course.arm is not None and not course.arm_drawn
        arm.with_decision += course.has_decision
        arm.with_message += course.has_message
        arm.with_reward += course.has_reward
        standing = self._standing_of(course)
        setattr(arm, standing, getattr(arm, standing) + 1)
        arm.left_afterwards += self._left_afterwards(course)
        if self._options.list_reasons and course.reason and standing in ("withdrawn", "excluded"):
            reasons = arm.reasons.setdefault(standing, Counter())
            reasons[" ".join(course.reason.split())] += 1
        for name, stage in arm.stages.items():
            _count_at_stage(stage, name, course)
        if standing not in ("excluded", "erased"):
            self._count_outcome(arm, course, standing)

    def flow(self) -> Flow:
        """Return the counts, or refuse the numbers screened if they do not fit those enrolled."""
        enrolled = sum(arm.allocated for arm in self._arms.values())
        return Flow(
            screened=self._options.screened,
            not_enrolled=_not_enrolled(self._options, enrolled),
            enrolled=enrolled,
            always_excluded=self._always_excluded,
            has_primary_outcome=self._with_outcome is not None,
            arms=list(self._arms.values()),
        )

    def _count_outcome(self, arm: ArmFlow, course: Course, standing: Standing) -> None:
        """Count whether someone who is not excluded can be analysed."""
        known = self._with_outcome
        has_outcome = course.has_reward if known is None else course.id in known
        is_exported = course.day >= 1 or course.has_decision
        if has_outcome and is_exported and course.id in self._without_control:
            arm.control_missing += 1
        elif has_outcome and is_exported:
            arm.analysed += 1
            for name, stage in arm.stages.items():
                # A stage's proximal outcomes count only from its draw, which a course cannot tell.
                if known is not None and (drawn := course.stages.get(name)):
                    stage.analysed[drawn] = stage.analysed.get(drawn, 0) + 1
        elif standing == "in_follow_up":
            arm.outcome_awaited += 1
        else:
            arm.outcome_missing += 1

    def _standing_of(self, course: Course) -> Standing:
        """Return the participant's phase, but tell apart those whose days were cut short."""
        left_afterwards = self._left_afterwards(course)
        if course.phase in _BY_PHASE and not left_afterwards:
            return _BY_PHASE[course.phase]
        reached = self._day_at(course, self._closed_at) if self._closed_at else course.day
        consent_end = course.consent_end_date
        if consent_end and _day_on(course, consent_end) < min(reached, self._days):
            return "consent_ended"
        if self._closed_at and reached < self._days:
            return "study_closed"
        return "completed" if course.phase == "finished" or left_afterwards else "in_follow_up"

    def _left_afterwards(self, course: Course) -> bool:
        """Whether they withdrew or opted out only after their last day, as with a last STOP."""
        if course.phase not in ("withdrawn", "opted out") or course.left_at is None:
            return False
        return self._day_at(course, course.left_at) > self._days

    def _day_at(self, course: Course, moment: datetime) -> int:
        """Return the participant's study day at this moment."""
        local = moment.astimezone(ZoneInfo(course.timezone)) - self._day_start
        return _day_on(course, local.date())


def _day_on(course: Course, local_date: date) -> int:
    """Return the participant's study day on this date."""
    return (local_date - course.start_date).days + 1


def _empty_stages(protocol: Protocol, arm: str | None) -> dict[str, StageFlow]:
    """Return counts of 0 for each stage that takes the people of this first arm."""
    return {
        name: StageFlow.of({"arms": dict.fromkeys(stage.arms, 0)})
        for name, stage in protocol.stages.items()
        if stage.takes(arm)
    }


def _count_at_stage(stage: StageFlow, name: str, course: Course) -> None:
    """Count what became of the participant at one stage."""
    if name in course.stages_drawn_while_excluded and course.phase in ("excluded", "erased"):
        stage.excluded_before += 1
    elif drawn := course.stages.get(name):
        stage.arms[drawn] += 1
        stage.not_randomised += name in course.stages_drawn_while_excluded
    elif course.stage_causes.get(name) == "withdrawn":
        stage.withdrawn_before += 1
    elif course.stage_causes.get(name) in ("ended", "outside_consent"):
        stage.outside_consent += 1
    elif name in course.stages:
        stage.not_qualified += 1
    else:
        stage.not_considered += 1


def _not_enrolled(options: FlowOptions, enrolled: int) -> dict[str, int]:
    """Return the counts by reason of those screened and not enrolled, if they are possible."""
    if options.screened is None:
        if options.not_enrolled:
            raise Invalid("invalid_input", "screened: required with the reasons for not enrolling")
        return {}
    if options.screened < enrolled:
        cause = f"must count everyone who was assessed, and {enrolled:,} are enrolled"
        raise Invalid("invalid_input", f"screened: {cause}")
    counts: dict[str, int] = {}
    for written in options.not_enrolled:
        reason, _, count = map(str.strip, written.rpartition("="))
        if not (reason and count.isdecimal()):
            cause = "write each as a reason and a count, such as Declined to participate=12"
            raise Invalid("invalid_input", f"not_enrolled: {cause}")
        if reason in counts:
            raise Invalid("invalid_input", f"not_enrolled: {reason!r} is given twice")
        counts[reason] = int(count)
    if (total := sum(counts.values())) > options.screened - enrolled:
        raise Invalid(
            "invalid_input",
            f"not_enrolled: these add up to {total:,}, but of the {options.screened:,} screened, "
            f"only {options.screened - enrolled:,} are not enrolled; count each person once",
        )
    return counts
