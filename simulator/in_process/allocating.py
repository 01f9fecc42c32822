"""Draw arms in memory: at enrolment, and in each stage."""

from collections.abc import Iterator, Sequence
from datetime import datetime

from app.trial.assignment.arms import (
    Seat,
    Series,
    seats,
    stage_stratum_values,
    stratum_of,
    stratum_values,
)
from app.trial.assignment.qualifying import Known, day_of_draw, why_not_qualified
from app.trial.states.design import State
from simulator.in_process.ahead import plan_book
from simulator.in_process.members import Member
from simulator.timetable import is_asked_for_stages, stages_on_request
from simulator.trial import Trial


class Allocator:
    """Hands out the seats in a study's blocks, in the order in which the service would."""

    def __init__(self, trial: Trial, study_id: str) -> None:
        self._protocol = trial.protocol
        self._seed = trial.study_seed
        self._study_id = study_id
        self._free_seats: dict[str, Iterator[Seat]] = {}  # by stratum
        # When a stage's day begins for someone, the latest first.
        self._awaited: list[tuple[datetime, Member]] = []
        self._asked_for: set[int] = set()  # by participant's number

    def first_arm(self, attributes: State) -> str | None:
        """Draw the next participant's arm, or return None in a study that has no arms."""
        if not self._protocol.arms:
            return None
        return self._next_arm(None, stratum_values(self._protocol, attributes))

    def await_stages(self, members: Sequence[Member]) -> None:
        """Note when each stage's day will begin for each of these members."""
        days = {stage.day for stage in self._protocol.stages.values() if stage.day}
        due = [(member.calendar.start_of(day), member) for day in days for member in members]
        self._awaited = sorted(due, key=lambda pair: (pair[0], pair[1].id), reverse=True)

    def draw_due_stages(self, now: datetime) -> None:
        """Settle each stage for everyone whose day for it has begun, the earliest first."""
        while self._awaited and self._awaited[-1][0] <= now:
            _, member = self._awaited.pop()
            for name, stage in self._protocol.stages.items():
                has_begun = stage.day and stage.day <= member.calendar.day_at(now)
                if has_begun and name not in member.stages and not self._draw(member, name, now):
                    member.settle_stage(name, None)

    def ask_for_stages(self, member: Member, day: int, now: datetime) -> None:
        """Draw the stages without a day, if staff ask for them as the member reaches this day."""
        number = member.number
        if number not in self._asked_for and is_asked_for_stages(self._protocol, number, day):
            self._asked_for.add(number)
            for name in stages_on_request(self._protocol):
                self._draw(member, name, now)

    def _draw(self, member: Member, name: str, now: datetime) -> bool:
        """Draw the member's arm in a stage if they qualify, and return whether they did."""
        protocol = self._protocol
        stage = protocol.stages[name]
        first_arm = member.pathway.arm
        day = day_of_draw(stage, member.calendar, now)
        if why_not_qualified(protocol, stage, first_arm, member.in_force, day, _known(member)):
            return False
        values = stage_stratum_values(protocol, first_arm, member.attributes)
        member.settle_stage(name, self._next_arm(name, values))
        if member.history.plans:
            plan_book(member, now).review()
        return True

    def _next_arm(self, stage: str | None, values: list[str]) -> str:
        """Return the arm of the next free seat in the stratum that has these values."""
        stratum = stratum_of(self._study_id, self._seed, Series(stage), values, excluded=False)
        if stratum not in self._free_seats:
            shares = self._protocol.open_shares(stage)
            self._free_seats[stratum] = seats(self._seed, shares, stratum)
        return next(self._free_seats[stratum]).arm


def _known(member: Member) -> Known:
    """Return what has been recorded of the member so far."""
    history = member.history
    reported = sorted(member.reports)
    rewards = {
        index: reward
        for component in member.by_component
        for index, reward in history.rewards_in(component).items()
    }
    return Known(
        attributes=member.attributes,
        reports=[member.reports[index] for index in reported],
        states={index: member.states[index] for index in reported},
        rewards=rewards,
    )
