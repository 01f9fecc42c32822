"""One participant's client. It is safe to use from several threads."""

import json
import logging
import time
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from typing import Any, Literal, Self, cast
from urllib.parse import parse_qsl, quote, urlsplit

from app.client.memory import Memory, Page, delivery_path
from app.client.outbox import NOT_SHOWN, Outbox
from app.client.remembered import Remembered
from app.client.results import (
    DontSend,
    Json,
    NoDecision,
    Notice,
    Result,
    Send,
    ServiceError,
    SetAside,
)
from app.client.storage import Storage
from app.client.wire import Http, Reply, Wire

logger = logging.getLogger(__name__)

_PUSH_SECONDS = 5.0
_LINK = ("service", "study", "participant", "token")


def _log(notice: Notice) -> None:
    """Without the detail, which may quote a participant's data."""
    logger.warning("%s: %s; pass on_notice to see the detail", notice.path, notice.code)


class Client:
    def __init__(
        self,
        service: str,
        study: str,
        participant: str,
        token: str,
        storage: Storage,
        *,
        on_notice: Callable[[Notice], None] = _log,
        max_delay: float = 900,
        now: Callable[[], datetime] = lambda: datetime.now(UTC),
        http: Http | None = None,
    ) -> None:
        """`token` may be a backend's key. After `max_delay` seconds, a message is too late."""
        path = f"/v1/studies/{quote(study, safe='')}/participants/{quote(participant, safe='')}"
        self._wire = Wire(service.rstrip("/") + path, participant, token, http, now)

        def clock() -> float:
            return now().timestamp()

        self._remembered = Remembered(storage, f"rebandit:{study}/{participant}", clock)
        self._outbox = Outbox(self._wire, self._remembered, clock, on_notice)
        self._now, self._max_delay = now, max_delay

    @classmethod
    def from_link(cls, link: str, storage: Storage, **options: Any) -> Self:
        """From the text of an onboarding QR code."""
        parts = dict(parse_qsl(urlsplit(link).fragment))
        if missing := [name for name in _LINK if name not in parts]:
            raise ValueError(f"this is no onboarding link: it lacks {', '.join(missing)}")
        service, study, participant, token = (parts[name] for name in _LINK)
        return cls(service, study, participant, token, storage, **options)

    def decide(
        self,
        time_of_day: str | None = None,
        report: Mapping[str, Any] | None = None,
        *,
        day: int | None = None,
        component: str | None = None,
        at: datetime | None = None,
        available: bool = True,
        points_left: float | None = None,
        deadline: float = 10,
        retry: bool = True,
    ) -> Result:
        """Report, and learn within `deadline` seconds whether to show a message.

        An event has no `time_of_day`. Give it its own `at`, so that asking twice is one point.
        """
        until, began = time.monotonic() + deadline, self._now()
        point = self._point(time_of_day, report, day, component, at)
        # Saved first: if no answer ever comes, the report still counts.
        in_flight = began.timestamp() + deadline
        saved = ("/reports", point, "unanswered")
        if not available:  # a point that was decided ahead must learn of it, however late
            saved = ("/decisions", point | {"available": False}, "unavailable")
        item = self._remembered(lambda memory: memory.add(*saved, in_flight))
        self._outbox.send(until - deadline / 2, retry=False)  # so that its state sees the rewards
        reply = Reply(0, {"detail": "its moment has passed"})
        if not (is_late := self._has_passed(at or began)):
            asked = point | _given(available=available, points_left=points_left)
            reply = self._wire.send("/decisions", asked, until, retry)
            self._outbox.heed("/decisions", reply)
        decision = reply.body if reply.is_success else reply.body.get("decision")
        is_late = self._has_passed(at or began) or (decision is not None and (
            time.monotonic() > until or self._was_decided_long_ago(decision, reply)
        ))  # fmt: skip
        return self._remembered(
            lambda memory: _conclude(memory, item, point, reply, decision, available, is_late)
        )

    def report(
        self,
        time_of_day: str | None = None,
        report: Mapping[str, Any] | None = None,
        *,
        day: int | None = None,
        component: str | None = None,
        at: datetime | None = None,
    ) -> None:
        """Without a decision, as the closing report is."""
        self.post("/reports", self._point(time_of_day, report, day, component, at))

    def reward(
        self, index: int, reward: float | None = None, outcomes: Mapping[str, float] | None = None
    ) -> None:
        body = _given(reward=reward, outcomes=outcomes and dict(outcomes))
        self.post(f"/decisions/{index}/reward", body)

    def delivered(
        self,
        index: int,
        status: Literal["shown", "opened", "failed"] = "shown",
        detail: str | None = None,
    ) -> None:
        body = _given(status=status, occurred_at=self._now().isoformat(), detail=detail)
        self.post(delivery_path(index), body)

    def post(self, path: str, body: Json) -> None:
        """Save a request that is safe to repeat, such as to `/amend`, and try once to send it."""
        self._remembered(lambda memory: memory.add(path, _as_json(body)))
        self._outbox.send(time.monotonic() + _PUSH_SECONDS, retry=False)

    def flush(self, deadline: float = 30, retry: bool = True) -> bool:
        """Call it when the network is back. True if nothing is left that could be sent now."""
        until = time.monotonic() + deadline
        is_done = self._outbox.send(until, retry)
        if self._remembered(lambda memory: bool(memory.held)):  # some may have been cancelled
            self._read_status(until, retry and is_done)
        return is_done

    def fetch_ahead(
        self, days: int | None = None, state: Mapping[str, Any] | None = None, deadline: float = 10
    ) -> int:
        """Hold the coming decisions, by default as many days as allowed. Returns their number."""
        until = time.monotonic() + deadline
        self._outbox.send(until - deadline / 2, retry=False)
        allowed = _success(self._read_status(until))["design"]["ahead_days"]
        body = _given(days=days or max(allowed, 1), state=state and dict(state))
        self._outbox.heed(
            "/decisions/ahead", reply := self._wire.send("/decisions/ahead", body, until)
        )
        fetched = {one["index"]: one for one in _success(reply)["decisions"]}

        def hold(memory: Memory) -> int:
            memory.held = list(({one["index"]: one for one in memory.held} | fetched).values())
            return len(fetched)

        return self._remembered(hold)

    def status(self, deadline: float = 10) -> Json:
        """Where the participant stands, and the study's `design`. It raises a `ServiceError`."""
        return _success(self._read_status(time.monotonic() + deadline))

    def waiting(self) -> int:
        """How many of the app's items are still to be sent."""
        return self._remembered(lambda memory: memory.waiting)

    def set_aside(self) -> list[SetAside]:
        found: list[Json] = []
        for entry in self._remembered(lambda memory: memory.aside):
            found += self._remembered.read(cast(Page, entry)) if "page" in entry else [entry]
        return [SetAside(**entry) for entry in found]

    def restore_set_aside(self) -> None:
        """Put them back in the outbox, as after staff have undone a withdrawal."""
        self._remembered(Memory.restore_aside)

    def _point(
        self,
        time_of_day: str | None,
        report: Mapping[str, Any] | None,
        day: int | None,
        component: str | None,
        at: datetime | None,
    ) -> Json:
        if at and at.tzinfo is None:
            raise ValueError("at: it needs a time zone")
        at = at or (None if day else self._now())
        named = _given(time_of_day=time_of_day, day=day, component=component)
        return named | _given(at=at and at.isoformat(), report=dict(report or {}))

    def _has_passed(self, moment: datetime) -> bool:
        return (self._now() - moment).total_seconds() > self._max_delay

    def _was_decided_long_ago(self, decision: Json, reply: Reply) -> bool:
        """As when an app is reinstalled, or a second phone asks."""
        if decision["decided_ahead"] or reply.status == 201:
            return False
        if decision["at"] is None and reply.is_success and reply.tries > 1:  # our own lost answer
            return False
        return self._has_passed(datetime.fromisoformat(decision["at"] or decision["decided_at"]))

    def _read_status(self, until: float, retry: bool = True) -> Reply:
        self._outbox.heed("/status", reply := self._wire.send("/status", None, until, retry))

        def keep(memory: Memory) -> None:
            memory.status = status = reply.body
            coming = (one for one in memory.held if one["day"] >= status["day"] - 1)
            memory.held = [one for one in coming if one["index"] not in status["cancelled"]]

        if reply.is_success:
            self._remembered(keep)
        return reply


def _conclude(
    memory: Memory,
    item_id: int,
    point: Json,
    reply: Reply,
    decision: Json | None,
    available: bool,
    is_late: bool,
) -> Result:
    """One change to the memory, so that a crash leaves the point either open or concluded."""
    if decision is None and not reply.is_refusal:
        decision = memory.held_for(point)
    if reply.is_success:
        memory.remove(item_id)
        memory.hear(reply.body)
    elif (item := memory.find(item_id)) and reply.code == "wrong_clock":
        memory.set_aside(item, reply.code, reply.detail)  # later, it would pass for an upload
    elif item:
        item["not_before"] = 0
        if decision:  # so that the service cannot take the report for another day's
            item["role"] = "plain" if available else "unavailable"
            item["body"] |= {"day": decision["day"]}
    if decision is None:
        return NoDecision("late" if is_late else reply.code, reply.detail)
    index = decision["index"]
    if not decision["action"]:
        return DontSend(index, decision["unavailable_reason"] or "not_assigned", decision)
    if index in memory.shown:
        return DontSend(index, "already_shown", decision)
    if is_late or not available:
        if available or reply.is_refusal:  # otherwise the point becomes unavailable
            memory.add(delivery_path(index), NOT_SHOWN, "not_shown")
        return DontSend(index, "late" if is_late else "requested", decision)
    memory.mark_shown(index)
    levels = {name: own["level"] for name, own in decision["factors"].items()}
    return Send(index, decision["message"], levels, decision)


def _success(reply: Reply) -> Json:
    if not reply.is_success:
        raise ServiceError(reply.code, reply.detail)
    return reply.body


def _given(**values: object) -> Json:
    return _as_json({name: value for name, value in values.items() if value is not None})


def _as_json(body: Json) -> Json:
    """With NumPy's numbers and arrays, and the like, as plain ones."""

    def plain(value: object) -> object:
        if hasattr(value, "tolist"):
            return value.tolist()
        raise TypeError(f"a {type(value).__name__} cannot be sent as JSON")

    return dict(json.loads(json.dumps(body, default=plain, allow_nan=False)))
