"""All that a client remembers of one participant."""

from collections.abc import Container
from dataclasses import dataclass, field
from datetime import date, datetime, time
from typing import TypedDict, cast, final
from zoneinfo import ZoneInfo

from app.client.results import Json

_SHOWN_KEPT = 2_000  # so many of the latest shown points are remembered
_STOPS = ("paused", "opted_out", "withdrawn", "ended", "study_paused", "study_closed")


@final
class Item(TypedDict):
    """A request that waits in the outbox."""

    id: int
    path: str
    body: Json
    not_before: float  # seconds since 1970, on the client's clock
    # "unanswered": the report of a request that may have been decided without our hearing of it.
    # "not_shown": a delivery which says that the point's message was not shown.
    # "unavailable": a request with `available: false`; a report, if it is too late for a decision.
    # "plain": any other request.
    role: str


@final
class Page(TypedDict):
    """A placeholder for a run of items that are kept in a document of their own."""

    page: int  # the number in that document's key
    count: int  # how many of its items are the app's own
    not_before: float  # when the last of its items is due


@dataclass
class Memory:
    """A client's outbox, and what it knows of decisions. The fields are stored as JSON."""

    outbox: list[Item | Page] = field(default_factory=list)
    aside: list[Json] = field(default_factory=list)  # refused items, or pages of them
    shown: list[int] = field(default_factory=list)  # points whose message the app was given
    held: list[Json] = field(default_factory=list)  # decisions that were fetched ahead
    status: Json | None = None  # the participant's status, as last read
    last_id: int = 0

    @property
    def items(self) -> list[Item]:
        """The outbox's items, without those that are in pages."""
        return [entry for entry in self.outbox if "page" not in entry]

    @property
    def waiting(self) -> int:
        """How many of the app's own items are in the outbox, those in pages included."""
        in_pages = sum(entry["count"] for entry in self.outbox if "page" in entry)
        return in_pages + sum(item["role"] != "not_shown" for item in self.items)

    def new_id(self) -> int:
        """Return a number that no item or page has had."""
        self.last_id += 1
        return self.last_id

    def add(self, path: str, body: Json, role: str = "plain", not_before: float = 0) -> int:
        """Append a request to the outbox, and return its id."""
        item = Item(id=self.new_id(), path=path, body=body, not_before=not_before, role=role)
        self.outbox.append(item)
        return item["id"]

    def find(self, item_id: int) -> Item | None:
        """Return the outbox's item with this id, or None if it is gone or in a page."""
        return next((item for item in self.items if item["id"] == item_id), None)

    def remove(self, item_id: int) -> None:
        """Take the item with this id out of the outbox, if it is there."""
        self.outbox = [entry for entry in self.outbox if entry.get("id") != item_id]

    def first_due(self, now: float, passed_over: Container[object]) -> Item | Page | None:
        """Return the outbox's first item or page that is due, except the ids `passed_over`."""
        for entry in self.outbox:
            if entry["not_before"] <= now and entry.get("id") not in passed_over:
                return entry
        return None

    def replace_page(self, page: Page, entries: list[Json]) -> None:
        """Put a page's entries in its place in the outbox.

        Entries that were set aside have no id or role, and get them here. A "not_shown" delivery is
        dropped if its message has been shown since.
        """
        if page not in self.outbox:  # another thread was quicker
            return
        shown = set(map(delivery_path, self.shown))
        place = self.outbox.index(page)
        self.outbox[place : place + 1] = [
            Item(
                id=entry.get("id") or self.new_id(),
                path=entry["path"],
                body=entry["body"],
                not_before=entry.get("not_before", 0),
                role=entry.get("role", "plain"),
            )
            for entry in entries
            if not (entry.get("role") == "not_shown" and entry["path"] in shown)
        ]

    def restore_aside(self) -> None:
        """Move everything that was set aside to the end of the outbox."""
        for entry in self.aside:
            if "page" in entry:
                self.outbox.append(cast(Page, entry))
            else:
                self.add(entry["path"], entry["body"])
        self.aside = []

    def set_aside(self, item: Item, code: str, detail: str) -> None:
        """Move an item out of the outbox, and keep it with the service's reason for refusing it."""
        self.remove(item["id"])
        self.aside.append(
            {"path": item["path"], "body": item["body"], "code": code, "detail": detail}
        )

    def update_held(self, decision: Json) -> None:
        """Bring the held decisions up to date with the service's answer for one point."""
        if _tells_of_a_stop(decision):
            self.held = []
        cancelled = decision.get("cancels", ())
        standing = (held for held in self.held if held["index"] not in cancelled)
        self.held = [decision if held["index"] == decision["index"] else held for held in standing]

    def mark_shown(self, index: int) -> None:
        """Record that the app got this point's message, and drop any delivery that denies it."""
        self.shown = [*self.shown, index][-_SHOWN_KEPT:]
        for item in self.items:
            if (item["role"], item["path"]) == ("not_shown", delivery_path(index)):
                self.remove(item["id"])

    def held_for(self, point: Json) -> Json | None:
        """Return the held decision for the point that a request names, if exactly one fits."""
        if not (self.held and self.status and "time_of_day" in point):
            return None
        day = point.get("day") or _day_of(datetime.fromisoformat(point["at"]), self.status)
        matches = [
            held
            for held in self.held
            if (held["day"], held["time_of_day"]) == (day, point["time_of_day"])
            and point.get("component") in (None, held["component"])
        ]
        return matches[0] if len(matches) == 1 else None


def delivery_path(index: int) -> str:
    """Return the path to which the delivery of a point's message is reported."""
    return f"/decisions/{index}/delivery"


def _tells_of_a_stop(decision: Json) -> bool:
    """Whether the decision shows that all messages have stopped, as by a pause or withdrawal."""
    if decision["unavailable_reason"] == "cancelled":  # unless a limit or a move cancelled it
        return decision.get("cancelled_by") in (None, *_STOPS)
    return decision["unavailable_reason"] in _STOPS


def _day_of(at: datetime, status: Json) -> int:
    """Return the participant's study day at this instant, as the service works it out."""
    local = at if at.utcoffset() else at.astimezone(ZoneInfo(status["timezone"]))
    has_begun = local.time() >= time.fromisoformat(status["design"]["day_starts_at"])
    return (local.date() - date.fromisoformat(status["start_date"])).days + has_begun
