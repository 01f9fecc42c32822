"""Keep a participant's memory in a storage.

It is one document, so that each change is whole. When that grows, runs of its outbox and of what
was set aside move to pages, which are documents of their own that never change. So each change
costs the same however much is waiting, and no document nears the 2 MB that Android can read.
"""

import json
from collections.abc import Callable, Iterator
from itertools import groupby
from typing import Any, TypeVar

from app.client.memory import Memory, Page
from app.client.results import Json
from app.client.storage import Storage

_Result = TypeVar("_Result")
_PAGE_ITEMS, _PAGE_CHARACTERS = 50, 100_000
_PAGES_INLINE = 3  # so much stays in the main document before any of it is moved


class Remembered:
    def __init__(self, storage: Storage, key: str, clock: Callable[[], float]) -> None:
        self._storage, self._key, self._clock = storage, key, clock
        self._is_crowded = False

    def __call__(self, use: Callable[[Memory], _Result]) -> _Result:
        """What `use` changes is saved before this returns."""
        results = []

        def change(text: str | None) -> str:
            memory = Memory(**json.loads(text or "{}"))
            results.append(use(memory))
            written = json.dumps(vars(memory), allow_nan=False)
            self._is_crowded = _is_crowded(memory, len(written))
            return written

        self._storage.update(self._key, change)
        return results[-1]

    def make_room(self) -> None:
        """Each page is written before the document names it, so a crash loses nothing."""
        if not self._is_crowded:
            return
        pages = self(self._plan_pages)
        for number, items in pages.items():
            self._write(number, json.dumps(items))
        for number in self(lambda memory: _move_to_pages(memory, pages)):
            self._write(number, "")

    def read(self, page: Page) -> list[Json]:
        """Empty if another thread or process has taken the page back meanwhile."""
        found = []

        def keep(text: str | None) -> str:
            found.append(text)
            return text or ""

        self._storage.update(f"{self._key}#{page['page']}", keep)
        return list(json.loads(found[-1] or "[]"))

    def take_back(self, page: Page) -> None:
        """Put a page of the outbox back into the document, to be sent."""
        items = self.read(page)
        self(lambda memory: memory.replace_page(page, items))
        self._write(page["page"], "")

    def _write(self, number: int, text: str) -> None:
        self._storage.update(f"{self._key}#{number}", lambda _: text)

    def _plan_pages(self, memory: Memory) -> dict[int, list[Any]]:
        now = self._clock()
        runs = [*_runs(memory.outbox, now), *_runs(memory.aside, now)]
        return {memory.new_id(): run for run in runs}


def _is_crowded(memory: Memory, characters: int) -> bool:
    items = [entry for entry in (*memory.outbox, *memory.aside) if "page" not in entry]
    most = _PAGES_INLINE * _PAGE_CHARACTERS
    is_long = characters > most and len(json.dumps(items)) > most
    return is_long or len(items) > _PAGES_INLINE * _PAGE_ITEMS


def _runs(entries: list[Any], now: float) -> Iterator[list[Any]]:
    """Neighbouring items that fill a page, and that are either all due or all not yet."""

    def timing(entry: Any) -> str | None:
        if "page" not in entry and entry.get("not_before", 0) <= now:
            return "due"
        return "later" if entry.get("role") == "not_shown" else None  # `decide` still needs it

    for may_move, neighbours in groupby(entries, timing):
        run: list[Any] = []
        characters = 0
        for entry in neighbours if may_move else ():
            run.append(entry)
            characters += len(json.dumps(entry))
            if len(run) == _PAGE_ITEMS or characters > _PAGE_CHARACTERS:
                yield run
                run, characters = [], 0
        if run:
            yield run


def _move_to_pages(memory: Memory, pages: dict[int, list[Any]]) -> list[int]:
    """Returns the pages that are of no use, since another thread has changed their items."""
    unused = []
    for number, items in pages.items():
        entries: list[Any] = memory.outbox if "id" in items[0] else memory.aside
        first = entries.index(items[0]) if items[0] in entries else 0
        if entries[first : first + len(items)] == items:
            count = sum(item.get("role") != "not_shown" for item in items)
            not_before = max(item.get("not_before", 0) for item in items)
            page = Page(page=number, count=count, not_before=not_before)
            entries[first : first + len(items)] = [page]
        else:
            unused.append(number)
    return unused
