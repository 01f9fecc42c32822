"""Write CSV in which numbers read back exactly, and text stays text in a spreadsheet."""

from collections.abc import Iterable

# The last is our own mark, so that removing one leading mark always gives the text back.
_FORMULA_STARTS = (*"=+-@＝＋－＠\t\r\n ", "'")


def csv_line(cells: Iterable[object]) -> str:
    """Return the cells as one line of CSV, with its line end."""
    return ",".join(map(_csv_cell, cells)) + "\n"


def without_text_mark(text: str) -> str:
    """Remove the apostrophe by which `csv_line` keeps text from being taken for a formula."""
    return text.removeprefix("'")


def _csv_cell(value: object) -> str:
    """Format one value for CSV. Text that a spreadsheet would run gets a leading apostrophe."""
    if value is None:
        return ""
    if not isinstance(value, str):
        return repr(int(value) if isinstance(value, bool) else value)
    text = f"'{value}" if value.startswith(_FORMULA_STARTS) else value
    # Quoted also for a semicolon or a space: some spreadsheets split cells there.
    special = any(character in text for character in ',;" \t\r\n')
    return '"' + text.replace('"', '""') + '"' if special else text
