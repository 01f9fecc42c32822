"""The participants' new ids, which tell nothing of their old ones or of who enrolled when."""

import secrets
from collections.abc import Iterable

from app.tabular.writer import csv_line

_ID_BYTES = 6


def draw_new_ids(old_ids: Iterable[str]) -> dict[str, str]:
    """Return a new id for each old one, in the order of the new ones.

    They begin with a letter, so that no spreadsheet takes one for a number.
    """
    old_by_new: dict[str, str] = {}
    for old in old_ids:
        new = None
        while new is None or new in old_by_new:
            new = f"p{secrets.token_hex(_ID_BYTES)}"
        old_by_new[new] = old
    return {old_by_new[new]: new for new in sorted(old_by_new)}


def key_table(new_ids: dict[str, str]) -> str:
    """Return the key from old to new ids as CSV. It must never go into the archive."""
    return "".join(map(csv_line, [("participant_id", "archive_id"), *sorted(new_ids.items())]))
