"""All that a client remembers of one participant: one document, so that each change is whole."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date, datetime, time
from typing import TypedDict, TypeVar
from zoneinfo import ZoneInfo

from app.client.results import Json
from app.client.storage import Storage

_Result = TypeVar("_Result")
_SHOWN_KEPT = 2_000
_STOPS = ("paused", "withdrawn", "ended", "study_paused", "study_closed")


class Item(TypedDict):
    id: int
    path: str
    body: Json
    not_before: float  # seconds since 1970, on the client's clock
    # unanswered: the report of a request that may have been decided without our hearing of it.
    # not_shown: the delivery that follows it. unavailable: a request with `available: false`,
    # which becomes a report if it is too late for a decision. plain: all others.
    role: str


@dataclass
class Memory:
    outbox: list[Item] = field(default_factory=list)
    aside: list[Json] = field(default_factory=list)
    shown: list[int] = field(default_factory=list)  # points whose message the app was given
    held: list[Json] = field(default_factory=list)  # decided ahead
    status: Json | None = None  # the last that was read
    last_id: int = 0

    def add(self, path: str, body: Json, role: str = "plain", not_before: float = 0) -> int:
        self.last_id += 1
        self.outbox.append(
            Item(id=self.last_id, path=path, body=body, not_before=not_before, role=role)
        )
        return self.last_id

    def find(self, item_id: int) -> Item | None:
        return next((item for item in self.outbox if item["id"] == item_id), None)

    def remove(self, item_id: int) -> None:
        self.outbox = [item for item in self.outbox if item["id"] != item_id]

    def set_aside(self, item: Item, code: str, detail: str) -> None:
        self.remove(item["id"])
        self.aside.append(
            {"path": item["path"], "body": item["body"], "code": code, "detail": detail}
        )

    def hear(self, decision: Json) -> None:
        """Bring what is held up to date with the service's answer for one point."""
        if _tells_of_a_stop(decision):
            self.held = []
        cancelled = decision.get("cancels", ())
        standing = (held for held in self.held if held["index"] not in cancelled)
        self.held = [decision if held["index"] == decision["index"] else held for held in standing]

    def mark_shown(self, index: int) -> None:
        self.shown = [*self.shown, index][-_SHOWN_KEPT:]
        path = delivery_path(index)
        self.outbox = [i for i in self.outbox if (i["role"], i["path"]) != ("not_shown", path)]

    def held_for(self, point: Json) -> Json | None:
        if not (self.held and self.status and "time_of_day" in point):
            return None
        day = point.get("day") or _day_of(datetime.fromisoformat(point["at"]), self.status)
        found = [
            one
            for one in self.held
            if (one["day"], one["time_of_day"]) == (day, point["time_of_day"])
            and point.get("component") in (None, one["component"])
        ]
        return found[0] if len(found) == 1 else None


class Remembered:
    def __init__(self, storage: Storage, key: str) -> None:
        self._storage, self._key = storage, key

    def __call__(self, use: Callable[[Memory], _Result]) -> _Result:
        """What `use` changes is saved before this returns."""
        results = []

        def change(text: str | None) -> str:
            memory = Memory(**json.loads(text or "{}"))
            results.append(use(memory))
            return json.dumps(vars(memory), allow_nan=False)

        self._storage.update(self._key, change)
        return results[-1]


def delivery_path(index: int) -> str:
    return f"/decisions/{index}/delivery"


def _tells_of_a_stop(decision: Json) -> bool:
    if decision["unavailable_reason"] == "cancelled":  # unless a limit or a move cancelled it
        return decision.get("cancelled_by") in (None, *_STOPS)
    return decision["unavailable_reason"] in _STOPS


def _day_of(at: datetime, status: Json) -> int:
    """As the service works it out."""
    local = at if at.utcoffset() else at.astimezone(ZoneInfo(status["timezone"]))
    has_begun = local.time() >= time.fromisoformat(status["design"]["day_starts_at"])
    return (local.date() - date.fromisoformat(status["start_date"])).days + has_begun
