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

_PUSH_SECONDS = 5.0  # how long `post` tries to send what is waiting
_CHECK_SECONDS = 2.0  # the most that a message waits while the held decisions are checked
_LINK_FIELDS = ("service", "study", "participant", "token")


def _log_notice(notice: Notice) -> None:
    """Log a notice without its detail, which may quote a participant's data."""
    logger.warning("%s: %s; pass on_notice to see the detail", notice.path, notice.code)


class Client:
    """One participant's connection to the service, which keeps what it cannot send yet."""

    def __init__(
        self,
        service: str,
        study: str,
        participant: str,
        token: str,
        storage: Storage,
        *,
        on_notice: Callable[[Notice], None] = _log_notice,
        max_delay: float = 900,
        now: Callable[[], datetime] = lambda: datetime.now(UTC),
        http: Http | None = None,
    ) -> None:
        """Make a client for the participant, at the URL `service`.

        `token` may be a backend's key. After `max_delay` seconds, a message is too late.
        """
        path = f"/v1/studies/{quote(study, safe='')}/participants/{quote(participant, safe='')}"
        self._wire = Wire(service.rstrip("/") + path, participant, token, http, now)

        def clock() -> float:
            return now().timestamp()

        self._remembered = Remembered(storage, f"rebandit:{study}/{participant}", clock)
        self._outbox = Outbox(self._wire, self._remembered, clock, on_notice)
        self._now = now
        self._max_delay = max_delay

    @classmethod
    def from_link(cls, link: str, storage: Storage, **options: Any) -> Self:
        """Make a client from the link in an onboarding QR code."""
        parts = dict(parse_qsl(urlsplit(link).fragment))
        if missing := [name for name in _LINK_FIELDS if name not in parts]:
            raise ValueError(f"this is no onboarding link: it lacks {', '.join(missing)}")
        service, study, participant, token = (parts[name] for name in _LINK_FIELDS)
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
        """Report a point's state, and learn within `deadline` seconds whether to show a message.

        An event has no `time_of_day`. Give it its own `at`, so that asking twice is one point.
        """
        until = time.monotonic() + deadline
        began = self._now()
        point = self._point_body(time_of_day, report, day, component, at)
        in_flight_until = began.timestamp() + deadline  # the outbox skips the item until then

        def save(memory: Memory) -> int:
            """Put the point in the outbox, and return the item's id."""
            if available:
                return memory.add("/reports", point, "unanswered", not_before=in_flight_until)
            # A point that was decided ahead must learn that it is unavailable, however late.
            body = point | {"available": False}
            return memory.add("/decisions", body, "unavailable", not_before=in_flight_until)

        item_id = self._remembered(save)  # first, so that the report counts even without an answer
        self._outbox.send(until - deadline / 2, retry=False)  # the state depends on earlier rewards
        reply = Reply(0, {"detail": "its moment has passed"})
        if not self._is_too_late(at or began):
            request = point | _json_without_none(available=available, points_left=points_left)
            reply = self._wire.send("/decisions", request, until, retry)
            self._outbox.act_on_reply("/decisions", reply)
        decision = reply.body if reply.is_success else reply.body.get("decision")
        is_late = self._is_too_late(at or began)
        if decision is not None and not is_late:
            is_late = time.monotonic() > until or self._was_decided_long_ago(decision, reply)
        result = self._remembered(
            lambda memory: _conclude(
                memory, item_id, point, reply, decision, available=available, is_late=is_late
            )
        )
        if reply.is_success or reply.is_refusal:
            self._drop_cancelled(min(until, time.monotonic() + _CHECK_SECONDS), retry=False)
        return result

    def report(
        self,
        time_of_day: str | None = None,
        report: Mapping[str, Any] | None = None,
        *,
        day: int | None = None,
        component: str | None = None,
        at: datetime | None = None,
    ) -> None:
        """Send a report that asks for no decision, such as the closing report."""
        self.post("/reports", self._point_body(time_of_day, report, day, component, at))

    def reward(
        self, index: int, reward: float | None = None, outcomes: Mapping[str, float] | None = None
    ) -> None:
        """Send the reward and any further outcomes of the decision point `index`."""
        body = _json_without_none(reward=reward, outcomes=outcomes and dict(outcomes))
        self.post(f"/decisions/{index}/reward", body)

    def delivered(
        self,
        index: int,
        status: Literal["shown", "opened", "failed"] = "shown",
        detail: str | None = None,
    ) -> None:
        """Tell the service what became of the message of the decision point `index`."""
        body = _json_without_none(status=status, occurred_at=self._now().isoformat(), detail=detail)
        self.post(delivery_path(index), body)

    def post(self, path: str, body: Json) -> None:
        """Save a request that is safe to repeat, such as to `/amend`, and try once to send it."""
        self._remembered(lambda memory: memory.add(path, _as_json(body)))
        until = time.monotonic() + _PUSH_SECONDS
        self._outbox.send(until, retry=False)
        self._drop_cancelled(until, retry=False)

    def flush(self, deadline: float = 30, retry: bool = True) -> bool:
        """Send what is waiting. Call this when the network is back.

        Return True if nothing is left that could be sent now.
        """
        until = time.monotonic() + deadline
        is_done = self._outbox.send(until, retry)
        self._drop_cancelled(until, retry and is_done)
        return is_done

    def fetch_ahead(
        self, days: int | None = None, state: Mapping[str, Any] | None = None, deadline: float = 10
    ) -> int:
        """Fetch and keep the coming decisions for use offline, and return their number.

        By default, it fetches as many days as the study allows.
        """
        until = time.monotonic() + deadline
        self._outbox.send(until - deadline / 2, retry=False)
        allowed_days = _body_or_raise(self._read_status(until))["design"]["ahead_days"]
        body = _json_without_none(days=days or max(allowed_days, 1), state=state and dict(state))
        reply = self._wire.send("/decisions/ahead", body, until)
        self._outbox.act_on_reply("/decisions/ahead", reply)
        fetched = {decision["index"]: decision for decision in _body_or_raise(reply)["decisions"]}

        def hold(memory: Memory) -> int:
            """Merge the fetched decisions into the held ones, and return how many were fetched."""
            held = {decision["index"]: decision for decision in memory.held}
            memory.held = list((held | fetched).values())
            return len(fetched)

        return self._remembered(hold)

    def status(self, deadline: float = 10) -> Json:
        """Fetch where the participant stands, and the study's `design`; or raise `ServiceError`."""
        return _body_or_raise(self._read_status(time.monotonic() + deadline))

    def waiting(self) -> int:
        """Return how many of the app's items are still to be sent."""
        return self._remembered(lambda memory: memory.waiting)

    def set_aside(self) -> list[SetAside]:
        """Return the items that the service refused for good."""
        entries: list[Json] = []
        for entry in self._remembered(lambda memory: memory.aside):
            entries += self._remembered.read(cast(Page, entry)) if "page" in entry else [entry]
        return [SetAside(**entry) for entry in entries]

    def restore_set_aside(self) -> None:
        """Put the set-aside items back in the outbox, as after staff have undone a withdrawal."""
        self._remembered(Memory.restore_aside)

    def _point_body(
        self,
        time_of_day: str | None,
        report: Mapping[str, Any] | None,
        day: int | None,
        component: str | None,
        at: datetime | None,
    ) -> Json:
        """Return the request body that names a point and holds its report.

        With neither `day` nor `at`, the point is taken to be now.
        """
        if at and at.tzinfo is None:
            raise ValueError("at: it needs a time zone")
        at = at or (None if day else self._now())
        fields = _json_without_none(time_of_day=time_of_day, day=day, component=component)
        return fields | _json_without_none(at=at and at.isoformat(), report=dict(report or {}))

    def _is_too_late(self, moment: datetime) -> bool:
        """Whether more than `max_delay` seconds have passed since this moment."""
        return (self._now() - moment).total_seconds() > self._max_delay

    def _was_decided_long_ago(self, decision: Json, reply: Reply) -> bool:
        """Whether the reply repeats a decision that is too old to show now.

        That happens when an app is reinstalled, or a second phone asks.
        """
        if decision["decided_ahead"] or reply.status == 201:
            return False
        if decision["at"] is None and reply.is_success and reply.tries > 1:  # our own lost answer
            return False
        return self._is_too_late(datetime.fromisoformat(decision["at"] or decision["decided_at"]))

    def _drop_cancelled(self, until: float, retry: bool) -> None:
        """Ask which held decisions were cancelled, so that any contact brings word of a stop."""
        if self._remembered(lambda memory: bool(memory.held)):
            self._read_status(until, retry)

    def _read_status(self, until: float, retry: bool = True) -> Reply:
        """Fetch and remember the status, and drop held decisions that are past or cancelled."""
        reply = self._wire.send("/status", None, until, retry)
        self._outbox.act_on_reply("/status", reply)

        def keep(memory: Memory) -> None:
            """Store the status, and drop the held decisions that it makes useless."""
            status = reply.body
            memory.status = status
            coming = (held for held in memory.held if held["day"] >= status["day"] - 1)
            memory.held = [held for held in coming if held["index"] not in status["cancelled"]]

        if reply.is_success:
            self._remembered(keep)
        return reply


def _conclude(
    memory: Memory,
    item_id: int,
    point: Json,
    reply: Reply,
    decision: Json | None,
    *,
    available: bool,
    is_late: bool,
) -> Result:
    """Record how a request for a decision ended, and return what the app should do.

    `item_id` is the outbox item that was saved before asking. Without an answer, a held decision is
    used. It is one change to the memory, so that a crash leaves the point either open or concluded.
    """
    if decision is None and not reply.is_refusal:
        decision = memory.held_for(point)
    item = memory.find(item_id)
    if reply.is_success:
        memory.remove(item_id)
        memory.update_held(reply.body)
    elif item and reply.code == "wrong_clock":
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
    levels = {name: factor["level"] for name, factor in decision["factors"].items()}
    return Send(index, decision["message"], levels, decision)


def _body_or_raise(reply: Reply) -> Json:
    """Return a successful reply's body, and raise a `ServiceError` for any other."""
    if not reply.is_success:
        raise ServiceError(reply.code, reply.detail)
    return reply.body


def _json_without_none(**values: object) -> Json:
    """Return the arguments that are not None, as a JSON object."""
    return _as_json({name: value for name, value in values.items() if value is not None})


def _as_json(body: Json) -> Json:
    """Return a copy of the body with NumPy's numbers and arrays, and the like, as plain ones."""

    def plain(value: object) -> object:
        """Return a NumPy value as plain Python, and refuse any other type that JSON lacks."""
        if hasattr(value, "tolist"):
            return value.tolist()
        raise TypeError(f"a {type(value).__name__} cannot be sent as JSON")

    return dict(json.loads(json.dumps(body, default=plain, allow_nan=False)))
