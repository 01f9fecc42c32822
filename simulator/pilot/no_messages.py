"""Tell a pilot without messages from one whose column of actions was not recognised."""

import re
from collections import Counter

from app.analysis.long_table import LongFile, LongTable
from app.analysis.roles import Roles, role_column
from app.tabular.problems import BadTable, UnclearColumn, quoted
from app.tabular.reader import ReadOptions, read_table

_ABOUT_MESSAGES = re.compile(
    "messag|msg|prompt|nudg|notif|remind|suggest|push|sms|treat|interven|action|random|prob"
    "|(?<![a-z])sen[dt]",
    re.IGNORECASE,
)
_ADVICE = "name the action column with --action or, if nobody got a message, give --no-messages"


def open_pilot(content: bytes, roles: Roles, stated: ReadOptions, no_messages: bool) -> LongFile:
    """Find a pilot's header: one with actions and probabilities or, failing that, one without."""
    if no_messages:
        return LongFile(content, roles, stated, randomised=False)
    try:
        return LongFile(content, roles, stated)
    except UnclearColumn:
        return LongFile(content, roles, stated, randomised=False)


def check_no_messages(
    content: bytes, file: LongFile, long: LongTable, stated: ReadOptions, is_confirmed: bool
) -> None:
    """Refuse a table that was read as having no messages, if it shows any sign of them.

    Once the user has confirmed that there were none, only a recorded message is such a sign.
    """
    probability = role_column(long.roles, "probability")
    if sent := int((long.actions == 1).sum()):
        if is_confirmed:
            raise BadTable(
                f"--no-messages: {sent:,} rows have a message in {long.columns_used['action']}"
            )
        file.header.require([probability])
    if is_confirmed or "--action" in long.table.columns:
        return
    if file.header.places(probability) or long.roles.probability != Roles().probability:
        raise BadTable(f"there is a probability, but no column action; {_ADVICE}")
    if suspects := _possible_action_columns(content, file, long, stated):
        listing = " or ".join(map(quoted, suspects[:10]))
        raise BadTable(f"there is no column action, but {listing} could be one; {_ADVICE}")
    if long.table.ignored:
        listing = ", ".join(map(quoted, list(long.table.ignored)[:20]))
        long.warnings.append(
            f"These columns were not read: {listing}. If one says who got a message, name it "
            "with --action."
        )


def _possible_action_columns(
    content: bytes, file: LongFile, long: LongTable, stated: ReadOptions
) -> list[str]:
    """Return the unread columns that are named for messages, or in which someone has two values.

    A column counts for its values only if it has just two in all, of which one may be a blank.
    """
    unread = list(long.table.ignored)
    heading_counts = Counter(file.header.cells)
    identity = [role_column(long.roles, "id"), role_column(long.roles, "outcome")]
    # The first reading keeps only a sample of an unread column, and messages may begin late.
    table = read_table(
        content, identity, [heading for heading in unread if heading_counts[heading] == 1], stated
    )
    ids = table.labels("--id")

    def switches_between_two_values(heading: str) -> bool:
        """Return whether the column has two values, and some person has both."""
        labels = table.labels(heading) if heading in table.columns else []
        return len(set(labels)) == 2 and len(set(zip(ids, labels, strict=True))) > len(set(ids))

    return [
        heading
        for heading in unread
        if _ABOUT_MESSAGES.search(heading) or switches_between_two_values(heading)
    ]
