"""Write CSV in which numbers read back exactly, and text stays text in a spreadsheet."""

from collections.abc import Iterable

# The last is our own mark, so that removing one leading mark always gives the text back.
_FORMULA_STARTS = (*"=+-@＝＋－＠\t\r\n ", "'")


def csv_line(cells: Iterable[object]) -> str:
    return ",".join(map(_cell, cells)) + "\n"


def without_text_mark(text: str) -> str:
    """The text as it was before `csv_line` wrote it."""
    return text.removeprefix("'")


def _cell(value: object) -> str:
    if value is None:
        return ""
    if not isinstance(value, str):
        return repr(int(value) if isinstance(value, bool) else value)
    text = f"'{value}" if value.startswith(_FORMULA_STARTS) else value
    # Quoted also for a semicolon or a space: some spreadsheets split cells there.
    special = any(character in text for character in ',;" \t\r\n')
    return '"' + text.replace('"', '""') + '"' if special else text
