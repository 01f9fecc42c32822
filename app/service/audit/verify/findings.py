"""What an audit finds."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple
from zoneinfo import ZoneInfoNotFoundError

import numpy as np

from app.trial.records.seals import Inputs, seal

# Another processor or BLAS rounds differently, and a posterior magnifies that.
TIGHT, LOOSE = 1e-9, 1e-6
CALENDAR_ERRORS = (ValueError, OverflowError, OSError, ZoneInfoNotFoundError)
MALFORMED_CALENDAR = "calendar", "its dates or time zone are malformed"


class Place(NamedTuple):
    participant_id: str | None = None
    point: int | None = None
    policy_version: int | None = None
    protocol_version: int | None = None
    log_entry: int | None = None


class Mismatch(NamedTuple):
    place: Place
    field: str
    detail: str
    release: str | None = None  # an earlier one, whose record is intact but breaks a rule

    def __str__(self) -> str:
        names = ("participant", "point", "policy version", "protocol version", "log entry")
        named = zip(names, self.place, strict=True)
        where = [f"{name} {value!r}" for name, value in named if value is not None]
        made_by = f" (made by release {self.release})" if self.release else ""
        return f"{', '.join([*where, self.field])}: {self.detail}{made_by}"


class Findings:
    """Hands each mismatch on at once, and keeps only counts."""

    def __init__(self, on_mismatch: Callable[[Mismatch], None]) -> None:
        self._on_mismatch = on_mismatch
        self.checked: Counter[str] = Counter()
        self.mismatches = 0
        self.earlier_breaches = 0  # of the rules, by earlier releases; they are no mismatches
        self.limits: list[str] = []  # sentences on what could not be checked
        self.is_whole = True  # False if a whole check could not run

    @property
    def verdict(self) -> str:
        if self.mismatches:
            return "Something does not match"
        return "Everything matches" if self.is_whole else "What could be checked matches"

    def add(self, place: Place, field: str, detail: str, release: str | None = None) -> None:
        if release:
            self.earlier_breaches += 1
        else:
            self.mismatches += 1
        self._on_mismatch(Mismatch(place, field, detail, release))

    @contextmanager
    def reading_calendars(self, place: Place) -> Iterator[None]:
        """Name a date or zone that was changed into nonsense, and go on with the audit."""
        try:
            yield
        except CALENDAR_ERRORS:
            self.add(place, *MALFORMED_CALENDAR)

    def check_seal(
        self, place: Place, name: str, seed: str, record: Any, inputs: Inputs, *context: object
    ) -> None:
        if record.seal != seal(seed, record, inputs, *context):
            self.add(place, name, f"its seal is broken: one of {', '.join(inputs)} has changed")

    def compare(
        self,
        place: Place,
        stored: Mapping[str, Any],
        expected: Mapping[str, Any],
        tolerance: float = 0,
    ) -> None:
        for field, value in expected.items():
            found = stored[field]
            if np.ndarray not in (type(found), type(value)) and found == value:
                continue
            if difference := _difference(found, value, tolerance):
                self.add(place, field, difference)


def _difference(stored: Any, expected: Any, tolerance: float) -> str | None:
    if not (tolerance and isinstance(expected, float | list | np.ndarray)) or stored is None:
        return f"stored {stored!r}, recomputed {expected!r}"
    try:
        found, wanted = np.array(stored, dtype=np.float64), np.asarray(expected)
    except (TypeError, ValueError):
        return f"stored {stored!r}, which is no number"
    if found.shape != wanted.shape:
        return f"stored with the shape {found.shape}, recomputed with {wanted.shape}"
    wrong = ~(np.abs(found - wanted) <= tolerance * (1.0 + np.abs(wanted)))
    if not wrong.any():
        return None
    at = np.unravel_index(wrong.argmax(), wrong.shape)
    entry = "".join(f"[{position + 1}]" for position in at)  # as SQL counts
    return f"{entry} stored {found[at].item()!r}, recomputed {wanted[at].item()!r}".lstrip()
