"""The columns in which an export tells its components, and their points, apart."""

from app.tabular.header import Column, Header
from app.tabular.problems import BadTable, quoted
from app.tabular.table import Table

COMPONENT, STEP = "--component", "--step"
_LAST_OF_EVERY_EXPORT = "reward_revision"  # an earlier column of such a name is a state


def design_columns(header: Header, component: str | None, *more: str) -> list[Column]:
    """Another table's column `component` counts only if one is asked for."""
    cells = header.cells
    last = cells[cells.index(_LAST_OF_EVERY_EXPORT) :] if _LAST_OF_EVERY_EXPORT in cells else []
    names = [name for name in ("component", *more) if name in last]
    return [Column(f"--{name}", name) for name in {*names, *["component"] * bool(component)}]


def keep_component(table: Table, name: str | None) -> None:
    if COMPONENT not in table.columns:
        if name:
            raise BadTable("--component: the table has no column `component`")
        return
    labels = table.labels(COMPONENT)
    found = sorted(set(labels))
    known = ", ".join(map(quoted, found[:20]))
    if name is None and len(found) > 1:
        raise BadTable(f"the table has the components {known}; name one with --component")
    if name not in (None, *found):
        raise BadTable(f"--component: must be one of {known}")
    table.keep_rows([at for at, label in enumerate(labels) if name in (None, label)])
