"""The export's rows as an archive has them: with new ids, and without dates or times."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby
from operator import itemgetter

from app.service.archive.layout import all_export_columns, decision_columns
from app.tabular.writer import csv_line
from app.trial.protocol.protocol import Protocol
from app.trial.states.state_rules import Category, StateRule


def decision_lines(
    protocols: list[Protocol], exported: Iterable[list[list[object]]], new_ids: Mapping[str, str]
) -> Iterator[tuple[str, list[str]]]:
    """Yield each participant's new id, with their lines of decisions.csv.

    `exported` has the export's rows in ranges, and `new_ids` everyone in it, in their new order.
    """
    keys = list(all_export_columns(protocols))
    kept = decision_columns(protocols)
    as_sent = {
        key: protocols[-1].state[key[1]]
        for key in kept
        if isinstance(key, tuple) and key[0] in ("sent", "closing")
    }
    numbers = {old_id: number for number, old_id in enumerate(new_ids, start=1)}
    for rows in exported:
        for old_id, own_rows in groupby(rows, itemgetter(keys.index("participant_id"))):
            new_id = new_ids[str(old_id)]
            lines = []
            for row in own_rows:
                cells = dict(zip(keys, row, strict=True))
                cells["participant_id"] = new_id
                cells["participant_number"] = numbers[str(old_id)]
                for key, rule in as_sent.items():
                    cells[key] = cells[key] if is_declared(rule, cells[key]) else None
                lines.append(csv_line(cells[key] for key in kept))
            yield new_id, lines


def is_declared(rule: StateRule, sent: object) -> bool:
    """Whether a value from outside is a number or one of the protocol's words, and no free text."""
    return isinstance(sent, int | float) or (isinstance(rule, Category) and sent in rule.values)
