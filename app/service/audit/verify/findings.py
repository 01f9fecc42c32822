"""The mismatches that an audit finds, and the comparisons that find them."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple
from zoneinfo import ZoneInfoNotFoundError

import numpy as np

from app.trial.records.seals import SealedFields, seal

# Tolerances. Another processor or BLAS rounds differently, and a posterior magnifies that.
TIGHT = 1e-9
LOOSE = 1e-6
CALENDAR_ERRORS = (ValueError, OverflowError, OSError, ZoneInfoNotFoundError)
MALFORMED_CALENDAR = "calendar", "its dates or time zone are malformed"
_PLACE_WORDS = (
    "participant", "point", "policy version", "protocol version", "log entry", "component"
)  # fmt: skip


class Place(NamedTuple):
    """Where in a study's records a mismatch is. What does not apply is None."""

    participant_id: str | None = None
    point: int | None = None
    policy_version: int | None = None
    protocol_version: int | None = None
    log_entry: int | None = None
    component: str | None = None  # whose policy version it is, in a study with several models


class Mismatch(NamedTuple):
    """A stored value that is not what it should be."""

    place: Place
    field: str
    detail: str
    release: str | None = None  # set if an earlier release's record is intact but breaks a rule

    def __str__(self) -> str:
        named = zip(_PLACE_WORDS, self.place, strict=True)
        where = [f"{name} {value!r}" for name, value in named if value is not None]
        made_by = f" (made by release {self.release})" if self.release else ""
        return f"{', '.join([*where, self.field])}: {self.detail}{made_by}"


class Findings:
    """An audit's results. It hands each mismatch on at once, and keeps only counts."""

    def __init__(self, on_mismatch: Callable[[Mismatch], None]) -> None:
        self._on_mismatch = on_mismatch
        self.checked: Counter[str] = Counter()  # by kind of record
        self.mismatches = 0
        self.earlier_breaches = 0  # rules that earlier releases broke; these are no mismatches
        self.limits: list[str] = []  # sentences on what could not be checked
        self.is_whole = True  # False if a whole check could not run

    @property
    def verdict(self) -> str:
        """The audit's result, in a few words."""
        if self.mismatches:
            return "Something does not match"
        return "Everything matches" if self.is_whole else "What could be checked matches"

    def add(self, place: Place, field: str, detail: str, release: str | None = None) -> None:
        """Count and hand on a mismatch; or, with `release`, that release's breach of a rule."""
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
        self,
        place: Place,
        name: str,
        seed: str,
        record: Any,
        inputs: SealedFields,
        *context: object,
    ) -> None:
        """Report the record if its seal does not match its `inputs` fields and the context."""
        if record.seal != seal(seed, record, inputs, *context):
            self.add(place, name, f"its seal is broken: one of {', '.join(inputs)} has changed")

    def compare(
        self,
        place: Place,
        stored: Mapping[str, Any],
        expected: Mapping[str, Any],
        tolerance: float = 0,
    ) -> None:
        """Report each expected field whose stored value differs by more than `tolerance`."""
        for field, value in expected.items():
            stored_value = stored[field]
            if np.ndarray not in (type(stored_value), type(value)) and stored_value == value:
                continue
            if difference := _difference(stored_value, value, tolerance):
                self.add(place, field, difference)


def _difference(stored: Any, expected: Any, tolerance: float) -> str | None:
    """Describe how a stored value differs from the expected one; None if within the tolerance."""
    if not (tolerance and isinstance(expected, float | list | np.ndarray)) or stored is None:
        return f"stored {stored!r}, recomputed {expected!r}"
    try:
        stored_array = np.array(stored, dtype=np.float64)
        expected_array = np.asarray(expected)
    except (TypeError, ValueError):
        return f"stored {stored!r}, which is no number"
    if stored_array.shape != expected_array.shape:
        return f"stored with the shape {stored_array.shape}, recomputed with {expected_array.shape}"
    wrong = ~(np.abs(stored_array - expected_array) <= tolerance * (1.0 + np.abs(expected_array)))
    if not wrong.any():
        return None
    first_wrong = np.unravel_index(wrong.argmax(), wrong.shape)
    entry = "".join(f"[{position + 1}]" for position in first_wrong)  # as SQL counts
    stored_number = stored_array[first_wrong].item()
    expected_number = expected_array[first_wrong].item()
    return f"{entry} stored {stored_number!r}, recomputed {expected_number!r}".lstrip()
