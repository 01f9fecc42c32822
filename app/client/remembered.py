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
_PAGE_ITEMS = 50
_PAGE_CHARACTERS = 100_000
_PAGES_INLINE = 3  # so many pages' worth stays in the main document before any is moved


class Remembered:
    """A participant's `Memory` in a storage. Call it with a function to read or change that."""

    def __init__(self, storage: Storage, key: str, clock: Callable[[], float]) -> None:
        self._storage = storage
        self._key = key
        self._clock = clock
        self._is_crowded = False

    def __call__(self, use: Callable[[Memory], _Result]) -> _Result:
        """Run `use` on the stored memory, save what it changed, and return its result."""
        results = []

        def change(text: str | None) -> str:
            """Apply `use` to the memory in the stored text, and return the text to store."""
            memory = Memory(**json.loads(text or "{}"))
            results.append(use(memory))
            written = json.dumps(vars(memory), allow_nan=False)
            self._is_crowded = _is_crowded(memory, len(written))
            return written

        self._storage.update(self._key, change)
        return results[-1]

    def make_room(self) -> None:
        """Move items out to pages, if the main document has grown too large.

        Each page is written before the document names it, so a crash loses nothing.
        """
        if not self._is_crowded:
            return
        pages = self(self._plan_pages)
        for number, items in pages.items():
            self._write_page(number, json.dumps(items))
        for number in self(lambda memory: _move_to_pages(memory, pages)):
            self._write_page(number, "")

    def read(self, page: Page) -> list[Json]:
        """Return a page's items; none if another thread or process has taken it back meanwhile."""
        texts = []

        def keep(text: str | None) -> str:
            """Note the stored text and leave it as it is, since a storage can only update."""
            texts.append(text)
            return text or ""

        self._storage.update(f"{self._key}#{page['page']}", keep)
        return list(json.loads(texts[-1] or "[]"))

    def take_back(self, page: Page) -> None:
        """Put a page of the outbox back into the document, to be sent."""
        items = self.read(page)
        self(lambda memory: memory.replace_page(page, items))
        self._write_page(page["page"], "")

    def _write_page(self, number: int, text: str) -> None:
        """Store the text of the page with this number. An empty text deletes the page."""
        self._storage.update(f"{self._key}#{number}", lambda _: text)

    def _plan_pages(self, memory: Memory) -> dict[int, list[Any]]:
        """Return the runs of items that can move to pages, each under a new page number."""
        now = self._clock()
        runs = [*_runs(memory.outbox, now), *_runs(memory.aside, now)]
        return {memory.new_id(): run for run in runs}


def _is_crowded(memory: Memory, characters: int) -> bool:
    """Whether the main document, which is so many characters long, should move items to pages."""
    items = [entry for entry in (*memory.outbox, *memory.aside) if "page" not in entry]
    most_characters = _PAGES_INLINE * _PAGE_CHARACTERS
    is_long = characters > most_characters and len(json.dumps(items)) > most_characters
    return is_long or len(items) > _PAGES_INLINE * _PAGE_ITEMS


def _runs(entries: list[Any], now: float) -> Iterator[list[Any]]:
    """Yield runs of neighbouring items that fit a page, and are either all due or all not yet."""

    def timing(entry: Any) -> str | None:
        """Return "due" or "later"; or None for a page, or an item that `decide` still needs."""
        if "page" not in entry and entry.get("not_before", 0) <= now:
            return "due"
        return "later" if entry.get("role") == "not_shown" else None

    for may_move, neighbours in groupby(entries, timing):
        if not may_move:
            continue
        run: list[Any] = []
        characters = 0
        for entry in neighbours:
            run.append(entry)
            characters += len(json.dumps(entry))
            if len(run) == _PAGE_ITEMS or characters > _PAGE_CHARACTERS:
                yield run
                run = []
                characters = 0
        if run:
            yield run


def _move_to_pages(memory: Memory, pages: dict[int, list[Any]]) -> list[int]:
    """Replace each run of items in the memory by its page's placeholder.

    Return the numbers of the pages that are of no use, since another thread changed their items.
    """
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
