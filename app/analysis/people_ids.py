"""Matching a people file's ids to a trial's, where a spreadsheet may have changed them."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

from app.tabular.header import normalised_heading
from app.tabular.problems import BadTable, quoted
from app.tabular.writer import without_text_mark

_MOST_NAMED = 10  # ids or events in one message


def positions_of(
    trial_ids: Sequence[str], file_ids: list[str], warnings: list[str]
) -> list[int | None]:
    """Return the position in the file of each of the trial's ids, or None.

    An id that a spreadsheet changed is matched, with a warning, if only one id can be meant.
    """
    exact = {who: position for position, who in enumerate(file_ids)}
    in_trial = _by_spreadsheet_form(trial_ids)
    in_file = _by_spreadsheet_form(file_ids)
    positions = []
    respelt = []
    for who in trial_ids:
        form = _spreadsheet_form(who)
        namesakes = in_trial[form]
        candidates = in_file.get(form, [])
        if len(namesakes) > 1 and candidates:
            _check_told_apart(namesakes, candidates)
        elif who not in exact and len(candidates) > 1:
            raise BadTable(f"the people file's {some_of(candidates)} could each be {quoted(who)}")
        elif who not in exact and candidates:
            respelt.append((candidates[0], who))
            exact[who] = exact[candidates[0]]
        positions.append(exact.get(who))
    if respelt:
        warnings.append(
            f"Ids that differ only as a spreadsheet changes them, such as in leading zeros, were "
            f"matched: {len(respelt):,}. The people file's {quoted(respelt[0][0])} was taken for "
            f"the trial's {quoted(respelt[0][1])}."
        )
    return positions


def _check_told_apart(namesakes: list[str], candidates: list[str]) -> None:
    """Refuse the file unless it keeps apart these ids of the trial, which a spreadsheet merges."""
    kept_its_form = any(who != _spreadsheet_form(who) for who in candidates)
    are_distinct = len(set(namesakes)) == len(namesakes)
    if not (are_distinct and kept_its_form and set(candidates) <= set(namesakes)):
        raise BadTable(
            f"the people file's {quoted(candidates[0])} could be any of the trial's "
            f"{some_of(namesakes)}; save both files with their ids as text"
        )


def _by_spreadsheet_form(ids: Iterable[str]) -> dict[str, list[str]]:
    """Group ids by what is left of them once a spreadsheet has saved them."""
    groups = defaultdict(list)
    for who in ids:
        groups[_spreadsheet_form(who)].append(who)
    return groups


def _spreadsheet_form(who: str) -> str:
    """Return an id without outer spaces, a text's apostrophe, or a number's leading zeros."""
    text = without_text_mark(who).strip()
    return (text.lstrip("0") or "0") if text.isdigit() else text


def one_side_warnings(only_in_trial: list[str], only_in_file: list[str]) -> list[str]:
    """Name those who are on one side only, and any two of them who look like one person."""
    sides = {
        "In the trial, but not in the people file": only_in_trial,
        "In the people file, but not in the trial": only_in_file,
    }
    warnings = [f"{side} ({len(ids):,}): {some_of(ids)}." for side, ids in sides.items() if ids]
    loosely = {normalised_heading(who): who for who in only_in_file}
    for who in only_in_trial:
        if alike := loosely.get(normalised_heading(who)):
            question = f"Is {quoted(alike)} the trial's {quoted(who)}? They were not matched."
            return [*warnings, question]
    return warnings


def some_of(names: Collection[str], most: int = _MOST_NAMED) -> str:
    """List the first of these names in quotes, and count the rest."""
    listing = ", ".join(map(quoted, list(names)[:most]))
    return listing + (f" and {len(names) - most:,} more" if len(names) > most else "")
