"""Move a rehearsal's clock, while stand-ins answer its questions and earn its rewards."""

from collections import Counter
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, time, timedelta
from uuid import uuid4
from zoneinfo import ZoneInfo

from app.postgres.paging import EVERYTHING
from app.service.access.senders import Sender
from app.service.decisions.latest_state import NewState, set_state
from app.service.decisions.rewards import NewReward, submit_reward
from app.service.dispatch.rehearsed_replies import sender_in_rehearsal
from app.service.dispatch.replies import NewReply, take_reply
from app.service.participants.lookups import describe_participant, list_participants
from app.service.runtime import Runtime, Study
from app.service.studies.clock import advance_clock
from app.settings import Settings
from app.store.audit.staff_actions import Actor
from app.store.dispatch import made_points, outbox, workload
from app.store.dispatch.made_points import MadePoint
from app.trial.errors import Conflict
from app.trial.schedule.calendar import local_instant
from simulator.answers import reply_for
from simulator.enrolled.stand_in import StandIn
from simulator.recruitment import Populations

_ACTOR = Actor("the simulator")
_LONGEST_WAIT = timedelta(hours=2)  # from a point or a question until its person responds


class Play:
    """One run over some of a rehearsal's days. It takes up wherever the clock stands."""

    def __init__(
        self,
        runtime: Runtime,
        settings: Settings,
        study: Study,
        populations: Populations,
        seed: int,
        missed: float,
        worn: Container[str | None],
    ) -> None:
        """Give everyone a stand-in. The rewards of the components in `worn` are not sent."""
        self._runtime = runtime
        self._settings = settings
        self._study = study
        self._missed = missed
        self._worn = worn
        self._roster = [
            describe_participant(runtime, _ACTOR, study, person.id)
            for person in list_participants(runtime, _ACTOR, study, EVERYTHING).rows
            if not person.erased
        ]
        self.stand_ins = {
            person.id: StandIn(
                person.id, person.start_date, person.attributes, populations, study.protocol, seed
            )
            for person in self._roster
        }
        self.now: datetime = runtime.read(runtime.study_time, study)
        self.counts: Counter[str] = Counter()  # of what this run has done
        self.measurements: list[tuple[MadePoint, float]] = []  # of `worn`, since the study began

    def end_after(self, days: int | None) -> datetime:
        """Return the midnight so many days on, or else one by which everyone has finished."""
        protocol = self._study.protocol
        if days is None:
            first_day = max(person.start_date for person in self._roster)
            days = protocol.days + 1
        else:
            first_day = self.now.astimezone(ZoneInfo(protocol.timezone)).date()
        return local_instant(first_day + timedelta(days=days), time(), protocol.timezone)

    def play_until(self, end: datetime, on_move: Callable[[], None]) -> None:
        """Respond to all that has happened so far, and then to the rest as the clock moves on."""
        self._respond_since(datetime.min.replace(tzinfo=UTC))
        for participant_id in self.stand_ins:
            self._send_state(participant_id)
        while self.now < end:
            previous = self.now
            due_at = self._runtime.read(workload.next_due, self._study.id) or end
            self.now = min(max(due_at, previous) + self._longest_wait(), end)
            advance_clock(self._runtime, _ACTOR, self._study, self._settings, self.now, None)
            for made in self._respond_since(previous):
                self.counts.update(points=1, messages=made.action)
                self._send_state(made.participant_id)
            on_move()

    def _longest_wait(self) -> timedelta:
        """Return a time within which no question both opens and closes."""
        protocol = self._study.protocol
        questions = (protocol.keys_for(None, name).question for name in protocol.dispatched)
        halves = (timedelta(minutes=one.open_minutes / 2) for one in questions if one)
        return min([_LONGEST_WAIT, *halves])

    def _respond_since(self, moment: datetime) -> list[MadePoint]:
        """Respond to the points that are new, answer the open questions, and return the points."""
        points = [
            made
            for made in self._runtime.read(made_points.since, self._study.id, moment)
            if made.participant_id in self.stand_ins
            and made.number not in self.stand_ins[made.participant_id].rewards
        ]
        for made in points:
            self._respond_to(made)
        for queued in self._runtime.read(outbox.unfinished_in, self._study.id):
            if queued.may_have_gone and queued.awaits_closing and self.now < queued.expires_at:
                self._answer(queued.participant_id, queued.index)
        return points

    def _respond_to(self, made: MadePoint) -> None:
        """Earn a point's reward, and send it unless a question or a wearable's file will."""
        reward = self.stand_ins[made.participant_id].respond_to(made, self._missed)
        if made.has_had_a_reward:  # a file must not rewrite what a run with other options stored
            reward = made.reward
        if reward is None or self._study.protocol.keys_for(None, made.component).question:
            return
        if made.component in self._worn:
            self.measurements.append((made, reward))
        elif not made.has_had_a_reward:
            with self._acting_as(made.participant_id) as sender:
                submit_reward(self._runtime, sender, made.number, NewReward(reward=reward))
                self.counts["rewards"] += 1

    def _answer(self, participant_id: str, index: int) -> None:
        """Reply to a point's question, if the person has a reward to give for it."""
        stand_in = self.stand_ins.get(participant_id)
        reward = stand_in.rewards.get(index) if stand_in else None
        if stand_in is None or reward is None:
            return
        stand_in.rewards[index] = None  # they answer once, whatever comes of it
        protocol = self._study.protocol
        question = protocol.keys_for(None, protocol.schedule.point(index).component).question
        assert question, "it was asked"
        reply = NewReply(id=uuid4().hex, text=reply_for(question, reward))
        with self._acting_as(participant_id) as sender:
            take_reply(self._runtime, sender, reply)
            self.counts["answers"] += 1

    def _send_state(self, participant_id: str) -> None:
        """Send the states for the person's next point, if the protocol has any that are sent."""
        if state := self.stand_ins[participant_id].next_state():
            with self._acting_as(participant_id) as sender:
                set_state(self._runtime, sender, NewState(state=dict(state)))

    @contextmanager
    def _acting_as(self, participant_id: str) -> Iterator[Sender]:
        """Yield a sender. Staff may have withdrawn the person, whose data are then refused."""
        sender = sender_in_rehearsal(self._runtime, _ACTOR, self._study, participant_id)
        with suppress(Conflict):
            yield sender
