"""Reading an export that is too long to hold as it is, a part at a time."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from app.analysis.memory import check_memory
from app.analysis.trial_file import COMPONENT, IN_BOUNDED_MEMORY, keep_component
from app.bandit.model import Array
from app.tabular.grids import Cell
from app.tabular.table import Table

OUTCOME_SUM = "--outcome sum"
OUTCOME_COUNT = "--outcome count"
# What an analysis holds at its peak, as `python -m benchmarks.run analyses` finds, and some more.
_BYTES_A_ROW = 400
_BYTES_A_CELL = 30


def folded(parts: Iterable[Table], outcomes_of: Callable[[Table], Array] | None) -> Table:
    """Return one row for each set of rows that differ only in the outcome.

    If `outcomes_of` reads a part's outcomes, their sum and their count replace "--outcome".
    The result grows with the people, and not with their points.
    """
    whole = None
    places: dict[tuple[Cell, ...], int] = {}
    for part in parts:
        outcomes = outcomes_of(part) if outcomes_of else None
        part.raise_problems()
        part.columns.pop("--outcome", None)
        whole = whole or _empty_like(part, [OUTCOME_SUM, OUTCOME_COUNT] if outcomes_of else [])
        shared: dict[Cell, Cell] = {}
        rows = []
        for number, cells in zip(part.rows, zip(*part.columns.values(), strict=True), strict=True):
            if cells not in places:
                kept = tuple(shared.setdefault(cell, cell) for cell in cells)
                places[kept] = len(whole.rows)
                whole.rows.append(number)
                for column, cell in zip(whole.columns.values(), (*kept, 0.0, 0.0), strict=False):
                    column.append(cell)
            rows.append(places[cells])
        if outcomes is not None:
            _add_at(whole.columns[OUTCOME_SUM], rows, np.nan_to_num(outcomes))
            _add_at(whole.columns[OUTCOME_COUNT], rows, np.isfinite(outcomes).astype(np.float64))
        whole.exact_blanks = {*whole.exact_blanks, *part.exact_blanks}
    assert whole, "a table without rows has been refused"
    return whole


def thinned(
    parts: Iterable[Table], component: str | None, telling: Sequence[str], row_count: int
) -> Table:
    """Return the component's rows, and of the others only those that are new in a `telling` column.

    `row_count` is about the length of the export. It is refused as soon as the rows that are kept
    show that the analysis would not fit in memory.
    """
    whole = None
    for part in parts:
        rows_read = len(part.rows)
        if component is None:
            keep_component(part, None)  # refuses several components
        elif COMPONENT in part.columns:
            _thin_other_components(part, component, telling)
        if whole is None:
            whole = _empty_like(part, [])
            rows = round(row_count * len(part.rows) / rows_read)
            needed = rows * (_BYTES_A_ROW + _BYTES_A_CELL * len(part.columns))
            check_memory(needed, f"analysing about {rows:,} rows", IN_BOUNDED_MEMORY)
        whole.rows += part.rows
        shared: dict[Cell, Cell] = {}  # equal cells become one object
        for name, cells in part.columns.items():
            whole.columns[name] += map(shared.setdefault, cells, cells)
        whole.exact_blanks = {*whole.exact_blanks, *part.exact_blanks}
    assert whole, "a table without rows has been refused"
    return whole


def _thin_other_components(part: Table, component: str, telling: Sequence[str]) -> None:
    """Drop each row of another component that says nothing new in the `telling` columns."""
    columns = [part.columns[name] for name in (COMPONENT, *telling) if name in part.columns]
    seen = set()
    kept = []
    for position, cells in enumerate(zip(*columns, strict=True)):
        if cells[0] == component or cells not in seen:
            kept.append(position)
            seen.add(cells)
    part.keep_rows(kept)


def _empty_like(part: Table, further_columns: Sequence[str]) -> Table:
    """Return a table with no rows, and with the part's columns and conventions."""
    return replace(part, rows=[], columns={name: [] for name in [*part.columns, *further_columns]})


def _add_at(totals: list[Cell], positions: list[int], amounts: Array) -> None:
    """Add each amount to the total at its position."""
    distinct, groups = np.unique(positions, return_inverse=True)
    for position, amount in zip(distinct, np.bincount(groups, amounts).tolist(), strict=True):
        totals[position] += amount
