"""A simulated participant's phone, which is punctual or as unreliable as real ones."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np

from app.cli.shared.terminal import CommandError
from app.client import Client, MemoryStorage, Notice
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.stages import Pathway
from app.trial.schedule.calendar import Calendar
from app.trial.schedule.clocks import clock_doubt, is_stale
from app.trial.schedule.points import Point
from simulator.client import ConflictError, ServiceClient
from simulator.correspondent import Correspondent, Look, levels_shown
from simulator.mishaps import REALISTIC, Mishaps
from simulator.phone_network import PhoneNetwork
from simulator.planned_points import PlannedPoint, plan_points
from simulator.timetable import looks_at, notification_times, one_at_a_time
from simulator.worlds.interface import Levels, Participant, Turn

# Each action that staff may take by mistake in mid-trial, and the action that undoes it.
_STAFF_MISTAKES = {"withdraw": "reinstate", "pause": "resume"}
_DEADLINE_SECONDS = 3_600  # never reached: the connection gives up sooner


class Answer(NamedTuple):
    """A decision that a phone received."""

    participant_id: str
    decision: dict[str, Any]
    seconds: float  # the request's latency; 0 if the phone did not ask for the decision
    shown: Levels | None  # the message's levels; None without a message


def _needs_phone_clock(protocol: Protocol) -> bool:
    """Return whether any of the protocol's rules depends on the time that a phone reports."""
    sections = [protocol, *protocol.overlays]
    keys = ("expires_after_minutes", "min_minutes_between_messages", "ahead_days", "triggered")
    is_timed = any(getattr(section, key, None) for section in sections for key in keys)
    return is_timed or protocol.day_starts_at != "00:00"


def _report_without_reward(turn: Turn) -> dict[str, Any]:
    """Return the turn's report without the previous point's reward and outcomes."""
    return {name: value for name, value in turn.body.items() if name not in ("reward", "outcomes")}


class Phone:
    """One participant's phone, which calls the service through the real Python client.

    It also plays what staff do to its participant. A step is a position in `points`.
    """

    def __init__(
        self,
        client: ServiceClient,
        study_id: str,
        by_component: Mapping[str | None, Participant],
        protocol: Protocol,
        habits: Mishaps,
        rng: np.random.Generator,
    ) -> None:
        """Draw the participant's start date, time zone, points and mishaps.

        `by_component` has the same person, as they are simulated in each component.
        """
        self._client = client
        self._study_id = study_id
        self._by_component = by_component
        self._participant = by_component[protocol.learning_component]
        self._protocol = protocol
        self._habits = habits
        self._rng = rng
        self._roster_path = f"/v1/studies/{quote(study_id, safe='')}/participants"
        self._path = f"{self._roster_path}/{self._participant.id}"
        self._network = PhoneNetwork(client, lambda: self._happens(habits.retries))
        self._sends_clock_time = _needs_phone_clock(protocol)

        self._token = ""
        self.arm: str | None = None
        self.changes = 0  # how many changes to the participant the service has acknowledged
        self._step = -1
        self._now = datetime.min.replace(tzinfo=UTC)
        self._previous_index: dict[str | None, int] = {}  # by component
        self._decided_indices: set[int] = set()

        # A seed's trial depends on the order of the draws below.
        self._participant.start_date += timedelta(days=int(rng.integers(habits.stagger_days + 1)))
        self.start_date = self._participant.start_date
        self.timezone = str(rng.choice(habits.time_zones or [protocol.timezone]))
        self.points = plan_points(protocol, self.start_date, rng)
        self._decision_count = sum(planned.point.day <= protocol.days for planned in self.points)
        early_step = int(rng.integers(1, max(self._decision_count, 1) + 1))
        early_step = min(early_step, self._decision_count)
        self._dropout_step = early_step if self._happens(habits.dropouts) else math.inf
        self._travel_step = self._draw_step(habits.travellers)
        self._mistake_step = self._draw_step(habits.corrections)
        zones = habits.time_zones if len(set(habits.time_zones)) > 1 else REALISTIC.time_zones
        self._destination = str(rng.choice([zone for zone in zones if zone != self.timezone]))
        self._retraction_step = self._draw_step(habits.retractions) if habits.retractions else None
        later_days = range(2, protocol.days + 1) if habits.offline else ()
        self._offline_days = {day for day in later_days if self._happens(habits.offline)}
        dispatched = sum(point.component in protocol.dispatched for point, _ in self.points)
        self.correspondent = Correspondent(
            client, self._path, by_component, protocol, habits, rng.spawn(1)[0], dispatched
        )

    def timetable(self, last_day: int | None) -> Iterator[tuple[datetime, PlannedPoint | Look]]:
        """Yield what the phone does for each of `points`, by the time zone that it is then in.

        With `last_day`, it does nothing for the points after that.
        """
        usual = (
            (point, self._calendar(step).moment_of(point.day, clock_time))
            for step, (point, clock_time) in enumerate(self.points)
        )
        for step, now in enumerate(one_at_a_time(self._protocol, usual)):
            planned = self.points[step]
            if last_day and planned.point.day > last_day:
                return
            yield now, planned
            if planned.point.component in self._protocol.dispatched:
                looks = looks_at(self._protocol, planned.point, self._calendar(step), now)
                for look in looks.all:
                    yield look, Look(planned.point, is_certain=look >= looks.certain)

    def _calendar(self, step: int) -> Calendar:
        """Return the participant's calendar in the time zone that they are in at this step."""
        abroad = self._travel_step is not None and step >= self._travel_step
        zone = self._destination if abroad else self.timezone
        return Calendar(self._protocol.schedule, self.start_date, zone)

    def enrol(self) -> None:
        """Enrol the participant, and set up the app with their token.

        Staff who will make a mistake later also type last year's start date, and then amend it.
        """
        typed_date = self.start_date - timedelta(days=365 if self._mistake_step else 0)
        body: dict[str, object] = {
            "id": self._participant.id,
            "start_date": str(typed_date),
            "timezone": self.timezone,
        }
        if self._participant.attributes:
            body["attributes"] = self._participant.attributes
        if times := notification_times(self._protocol):
            body["notification_times"] = times
        try:
            enrolled = self._client.post(self._roster_path, body)
        except ConflictError:
            # The study is our own, so this was a retry whose first answer was lost.
            enrolled = self._client.get(self._path)
            reason = {"reason": "the enrolment's answer was lost"}
            enrolled |= self._client.post(f"{self._path}/token", reason)
        self._token = self.correspondent.token = enrolled["token"]
        self.arm = enrolled.get("arm")
        self._app = Client(
            "",  # the network knows the service's address
            self._study_id,
            self._participant.id,
            self._token,
            MemoryStorage(),
            on_notice=self._fail_on_notice,
            now=lambda: self._now,
            http=self._network,
        )
        if typed_date != self.start_date:
            self._post_change("amend", start_date=str(self.start_date), reason="a simulated typo")

    def ask_for_stage(self, name: str) -> None:
        """Ask, as staff would, for the participant's draw in a stage, if they qualify for it."""
        with suppress(ConflictError):
            self._client.post(f"{self._path}/stages/{quote(name, safe='')}", {})

    def act(self, tasks: Sequence[PlannedPoint | Look], now: datetime) -> list[Answer]:
        """Do all that is due at one moment, the looks first, and return the new decisions."""
        answers = [self._look(task) for task in tasks if isinstance(task, Look)]
        answers += [self.play_point(task, now) for task in tasks if isinstance(task, PlannedPoint)]
        return list(filter(None, answers))

    def _look(self, look: Look) -> Answer | None:
        """Look for a dispatched point's message or question, unless they have dropped out."""
        if self._step >= self._dropout_step:
            return None
        decision = self.correspondent.look(look, look.point.day in self._offline_days)
        if decision is None:
            return None
        return Answer(self._participant.id, decision, seconds=0.0, shown=levels_shown(decision))

    def play_point(self, planned: PlannedPoint, now: datetime) -> Answer | None:
        """Play the phone's next point, and return the decision if it got one.

        The participant responds, and so earns a reward, whether or not the phone reports.
        """
        point = planned.point
        self._step += 1
        self._now = now
        participant = self._by_component[point.component]
        previous_index = self._previous_index.get(point.component, 0)
        is_event = point.component in self._protocol.schedule.triggered
        self._previous_index[point.component] = 0 if is_event else point.index
        if self._step >= self._dropout_step:
            # Half of the dropouts withdraw. The others just fall silent.
            if self._step == self._dropout_step and self._happens(0.5):
                self._go_online()
                self._post_change("withdraw", reason="a simulated dropout", accept_late_data=True)
                self._send_reward_separately(participant, previous_index)
            return None

        self._make_due_changes()
        if point.component in self._protocol.dispatched:
            self.correspondent.prepare(point, point.day in self._offline_days)
            self._retract_reward_if_due(previous_index)
            return None
        turn = participant.turn()
        point_fields = self._point_fields(point)
        report = _report_without_reward(turn) if is_event else turn.body
        is_closing_report = point.day > self._protocol.days
        if is_closing_report:
            self._go_online()
            if turn.reward is not None or not turn.silent:
                self._app.report(report=report, **point_fields)
            return None

        answer = None
        if turn.silent:
            self._send_reward_separately(participant, previous_index)
        elif point.day in self._offline_days or self._happens(self._habits.late):
            self._network.is_on = False
            answer = self._request_decision(point_fields, report, turn.available)
        elif not self._happens(self._habits.missed):
            self._go_online()
            available = not self._happens(self._habits.unavailable) and turn.available
            answer = self._request_decision(point_fields, report, available)
            if self._protocol.ahead_days:
                self._app.fetch_ahead(deadline=_DEADLINE_SECONDS)
        self._respond(participant, answer, is_event)
        self._retract_reward_if_due(previous_index)
        return answer

    def finish(self) -> None:
        """Send whatever the phone still holds at the end of the play.

        If that is in mid-trial, no report will bring each component's last reward.
        """
        self._go_online()
        for component, index in self._previous_index.items():
            if index in self._decided_indices:
                self._send_reward_separately(self._by_component[component], index)

    def _retract_reward_if_due(self, index: int) -> None:
        """Retract this decision's reward, if the participant's one retraction has fallen due."""
        is_due = self._retraction_step is not None and self._step > self._retraction_step
        if is_due and (index in self._decided_indices or index in self.correspondent.rewarded):
            body = {"reward": None, "correction": True, "reason": "a simulated sensor fault"}
            self._client.post(f"{self._path}/decisions/{index}/reward", body)
            self._retraction_step = None

    def _make_due_changes(self) -> None:
        """Change time zone, or make and undo a staff mistake, if either falls on this step."""
        if self._step == self._travel_step:
            self._post_change("amend", self._token, timezone=self._destination)
        if self._step == self._mistake_step:
            mistake = str(self._rng.choice(list(_STAFF_MISTAKES)))
            self._post_change(mistake, reason="a simulated slip")
            self._post_change(_STAFF_MISTAKES[mistake], reason="it was the wrong person")

    def _point_fields(self, point: Point) -> dict[str, Any]:
        """Return the request's fields that tell the service which point it is about.

        The phone's clock stands for the day, unless the protocol has no use for that clock or it
        shows another day.
        """
        calendar = self._calendar(self._step)
        fields: dict[str, Any] = {"component": point.component}
        if self._sends_clock_time:
            fields["at"] = calendar.on_the_phone(self._now)
        if point.component not in self._protocol.schedule.triggered:
            fields["time_of_day"] = point.time_of_day
            if not self._sends_clock_time or calendar.day_at(self._now) != point.day:
                fields["day"] = point.day
        return fields

    def _request_decision(
        self, point_fields: dict[str, Any], report: Mapping[str, Any], available: bool
    ) -> Answer | None:
        """Ask the app for a decision. Getting none gives None offline, and is an error online."""
        result = self._app.decide(
            report=report,
            **point_fields,
            available=available,
            deadline=_DEADLINE_SECONDS,
            retry=False,
        )
        if result.kind != "no_decision":
            return Answer(
                participant_id=self._participant.id,
                decision=result.decision,
                seconds=self._network.decision_seconds,
                shown=result.factors if result.kind == "send" else None,
            )
        # After a move west, the day may already have closed in the zone that they left.
        has_travelled = self._travel_step is not None and self._step >= self._travel_step
        if self._network.is_on and not (has_travelled and result.reason == "too_late"):
            raise CommandError(f"POST {self._path}/decisions got {result.reason}: {result.detail}")
        return None

    def _respond(self, participant: Participant, answer: Answer | None, is_event: bool) -> None:
        """Let the participant respond to what was shown, and send any reward that is due now."""
        levels = answer.shown if answer else None
        action = int(levels is not None)
        reward = participant.respond(action, levels)
        if answer is None:
            return
        index = answer.decision["index"]
        self._decided_indices.add(index)
        if reward is not None:
            self._app.reward(index, reward)
        elif is_event:
            self._send_reward_separately(participant, index)

    def _send_reward_separately(self, participant: Participant, index: int) -> None:
        """Send the participant's latest reward for a decision that no report will follow."""
        turn = participant.turn()
        if turn.reward is not None and index in self._decided_indices:
            self._app.reward(index, turn.reward, turn.body.get("outcomes"))

    def _go_online(self) -> None:
        """Turn the network on if it is off, and send what has piled up meanwhile."""
        if not self._network.is_on:
            self._network.is_on = True
            self._network.deliver_held_requests(self._has_expired)
            self._app.flush(_DEADLINE_SECONDS, retry=False)

    def _has_expired(self, body: dict[str, Any]) -> bool:
        """Return whether the service would now record this request for a decision as stale."""
        if "at" not in body:
            return False
        asked_at = datetime.fromisoformat(body["at"])
        stages = self._client.get(self._path)["stages"] if self._protocol.stages else None
        keys = self._protocol.keys_for(Pathway.of(self.arm, stages), body.get("component"))
        is_too_old = is_stale(asked_at, self._now, keys.expires_after_minutes)
        return is_too_old and not clock_doubt(asked_at, self._now)

    def _fail_on_notice(self, notice: Notice) -> None:
        """Stop the trial if the app reports anything worse than a note."""
        if notice.code != "note":
            raise CommandError(f"POST {self._path}{notice.path} got {notice.code}: {notice.detail}")

    def _post_change(self, route: str, token: str | None = None, **body: object) -> None:
        """Post a change to the participant, as staff unless a token is given, and count it."""
        self._client.post(f"{self._path}/{route}", body, token)
        self.changes += 1

    def _draw_step(self, probability: float) -> int | None:
        """Return a random decision point's step with this probability, and otherwise None."""
        step = int(self._rng.integers(max(self._decision_count, 1)))
        return step if self._happens(probability) else None

    def _happens(self, probability: float) -> bool:
        """Return True with this probability, from the phone's own random stream."""
        return self._rng.random() < probability
