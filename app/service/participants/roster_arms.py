"""A roster's own allocation. It is read, or the import stops: an arm drawn again is so for good."""

import re
from collections.abc import Callable, Collection, Sequence

from app.tabular.grids import Cell
from app.tabular.problems import BadTable
from app.trial.states.state_rules import Category

# REDCap's event names end in `_arm_2`, and its events' labels have `(Arm 2: Texts)`.
_REDCAP_ARM = re.compile(r"(?:_|\()arm[_ ](\d+)[a-z]?(?:$|:|\))", re.IGNORECASE)
_COMMON_CODE = re.compile(r"\d+|[a-z]|yes|no|true|false", re.IGNORECASE)


def has_arm_names(cells: Sequence[Cell], arms: Collection[str]) -> bool:
    """Whether most of a column's cells name arms. The rest may be slips, which must not pass."""
    names = {arm.casefold() for arm in arms}
    named = sum(not names.isdisjoint(_spellings(cell)) for cell in cells)
    return 2 * named > len(cells)


def are_telling(arms: Collection[str]) -> bool:
    """Whether the arms' names are such that no other column is likely to hold them."""
    return not all(map(_COMMON_CODE.fullmatch, arms))


def are_redcap_events(cells: Sequence[Cell]) -> bool:
    """Whether the cells name REDCap's events, of whichever arm."""
    return any(_redcap_arm(str(cell)) for cell in cells)


def has_redcap_arms(cells: Sequence[Cell]) -> bool:
    """Whether the cells are REDCap's events of several arms. A project without arms has arm 1."""
    return any(_redcap_arm(str(cell)) not in (None, "arm_1") for cell in cells)


def arm_reader(arms: Sequence[str], meanings: Sequence[str]) -> Callable[[str], str]:
    """Return what turns a cell into an arm. Each of the `meanings` is typed as `1=control`."""
    category = Category(values=list(arms))
    arm_by_code = {}
    for meaning in meanings:
        code, _, arm = meaning.partition("=")
        try:
            arm_by_code[code.strip().casefold()] = category.spelled(arm.strip())
        except ValueError:
            cause = f"write each as VALUE=ARM, where the arm is {category}"
            raise BadTable(f"arm_value: {cause}") from None

    def read(text: str) -> str:
        """Return the arm that the text means, or raise a ValueError that says how to map it."""
        code = _redcap_arm(text) or text.casefold()
        try:
            return (
                arm_by_code.get(text.casefold()) or arm_by_code.get(code) or category.spelled(text)
            )
        except ValueError as error:
            example = f"{code[:40] if code.isprintable() else 'VALUE'}={arms[0]}"
            raise ValueError(f"{error}; say which with arm_value, as in {example}") from None

    return read


def _redcap_arm(text: str) -> str | None:
    """Return the arm in the name or the label of a REDCap event, as `arm_2`, or else None."""
    match = _REDCAP_ARM.search(text)
    return match and f"arm_{match[1]}"


def _spellings(cell: Cell) -> set[str]:
    """Return a cell's text and any label that a statistics program gave it, in lower case."""
    return {str(cell).casefold().removesuffix(".0"), getattr(cell, "label", "").casefold()}
