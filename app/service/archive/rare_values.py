"""Count the people whom a value, or a combination of values, sets apart from nearly all others."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from app.service.archive.layout import Fields

SMALL_GROUP = 5
_MOST_AT_ONCE = 2_000_000  # entries that are counted together, which bounds the memory
# A value's hash, its hash together with all of the person's attributes, and the person's number.
_ENTRY = np.dtype([("single", np.int64), ("combined", np.int64), ("person", np.int32)])
_MOST_WAITING = 100_000

Kind = Literal["attribute", "people file", "state", "combination"]


class RareValues(Fields):
    """How far one variable might identify someone."""

    file: ClassVar[str] = "identifiability.csv"
    variable: str = Field(description="Its name.")
    kind: Kind = Field(description="attribute, people file, state, or a combination of those.")
    people: int = Field(
        description="How many have it in the archive. Someone excluded whom a policy learned from "
        "has attributes and states there, but no row in people.csv."
    )
    values: int = Field(description="How many different values it has.")
    alone: int = Field(description="The people who ever have a value that nobody else has.")
    under_five: int = Field(description="Those who ever have one that fewer than five people have.")
    alone_with_attributes: int = Field(
        description="As `alone`, for the variable together with all of a person's attributes."
    )
    under_five_with_attributes: int = Field(description="As `under_five`, for that combination.")


class RarityCount:
    """Collects everyone's values in scratch files, one for each variable, and then counts them."""

    def __init__(self, scratch: Path) -> None:
        self._scratch = scratch
        self._people = 0
        self._waiting: dict[tuple[Kind, str], list[tuple[int, int, int]]] = {}
        self._waiting_count = 0

    def add_person(
        self,
        attributes: Mapping[str, object],
        further: Mapping[str, object],
        states: Sequence[Mapping[str, object]],
    ) -> None:
        """Note someone's attributes, their columns of a people file, and each point's state."""
        variables: dict[tuple[Kind, str], Iterable[object]] = {}
        variables |= {("attribute", name): [value] for name, value in attributes.items()}
        variables |= {("people file", name): [value] for name, value in further.items()}
        if len(further) > 1:
            variables["combination", "the people file's columns"] = [_key(*further.values())]
        for name in dict.fromkeys(name for state in states for name in state):
            if name not in attributes:
                variables["state", name] = {state[name] for state in states if name in state}
        of_attributes = _key(*attributes.values())
        for variable, values in variables.items():
            entries = [
                (hash(key), hash((key, of_attributes)), self._people) for key in map(_key, values)
            ]
            self._waiting.setdefault(variable, []).extend(entries)
            self._waiting_count += len(entries)
        self._people += 1
        if self._waiting_count > _MOST_WAITING:
            self._store_waiting()

    def results(self) -> Iterator[RareValues]:
        """Yield the counts of each variable, in the order of their kinds and names."""
        self._store_waiting()
        paths = dict(self._paths())
        for kind, name in sorted(paths):
            people, values, alone, few = self._count(paths[kind, name], "single")
            *_, alone_combined, few_combined = self._count(paths[kind, name], "combined")
            yield RareValues(
                variable=name,
                kind=kind,
                people=people,
                values=values,
                alone=alone,
                under_five=few,
                alone_with_attributes=alone_combined,
                under_five_with_attributes=few_combined,
            )

    def _paths(self) -> Iterator[tuple[tuple[Kind, str], Path]]:
        """Yield each variable with its scratch file."""
        for number, variable in enumerate(self._waiting):
            yield variable, self._scratch / f"values-{number}"

    def _store_waiting(self) -> None:
        """Move the entries that are in memory to the scratch files."""
        for variable, path in self._paths():
            with path.open("ab") as file:
                np.array(self._waiting[variable], _ENTRY).tofile(file)
            self._waiting[variable].clear()
        self._waiting_count = 0

    def _count(self, path: Path, field: str) -> tuple[int, int, int, int]:
        """Count a file's people and values, those alone with one, and those in a small group."""
        smallest_groups = np.full(self._people, np.inf)
        starts = range(0, path.stat().st_size, _MOST_AT_ONCE * _ENTRY.itemsize)
        values = 0
        for part in range(len(starts)):  # each part has all the entries of some of the values
            pieces = (np.fromfile(path, _ENTRY, _MOST_AT_ONCE, offset=start) for start in starts)
            entries = np.concatenate(
                [piece[piece[field] % len(starts) == part] for piece in pieces]
            )
            _, groups, sizes = np.unique(entries[field], return_inverse=True, return_counts=True)
            np.minimum.at(smallest_groups, entries["person"], sizes[groups])
            values += len(sizes)
        people, alone, few = (int((smallest_groups < n).sum()) for n in (np.inf, 2, SMALL_GROUP))
        return people, values, alone, few


def _key(*values: object) -> str:
    """Return a text that is the same for equal values, such as 1 and 1.0, and only for them."""
    return repr([value + 0.0 if isinstance(value, int | float) else value for value in values])
