"""The `participants` commands that show someone's texts, and reply for them in a rehearsal."""

from typing import Annotated
from zoneinfo import ZoneInfo

import typer

from app.cli.shared.database import DataDir, open_study, operator, operator_as_admin
from app.cli.shared.options import ParticipantId, StudyId
from app.cli.shared.terminal import command_group, print_table, printable
from app.service.dispatch.conversation import ConversationEntry, conversation_of
from app.service.dispatch.rehearsed_replies import reply_as
from app.service.participants.lookups import get_participant
from app.trial.dispatch.meanings import FOR_STAFF
from app.trial.wording import plain, words

commands = command_group("")


@commands.command()
def conversation(study_id: StudyId, who: ParticipantId, data_dir: DataDir = None) -> None:
    """List a participant's latest texts and replies, in their own time zone."""
    with open_study(data_dir, study_id) as (runtime, study):
        zone = ZoneInfo(get_participant(runtime, study, who).timezone)
        entries = conversation_of(runtime, operator_as_admin(runtime), study, who).entries
    print_table(
        [f"when, in {zone}", "what", "text", "result"],
        [
            [
                f"{entry.at.astimezone(zone):%Y-%m-%d %H:%M}",
                entry.type,
                entry.text and printable(entry.text),
                _result_of(entry),
            ]
            for entry in entries
        ],
    )


@commands.command()
def reply(
    study_id: StudyId,
    who: ParticipantId,
    text: Annotated[str, typer.Argument(help="What they write, such as 1 or STOP.")],
    data_dir: DataDir = None,
) -> None:
    """In a rehearsal, send a reply as this participant, at the time on its clock."""
    with open_study(data_dir, study_id) as (runtime, study):
        taken = reply_as(runtime, operator(), study, who, text)
    if taken.in_inbox:
        print(f"It is in the inbox, since {FOR_STAFF[taken.meaning]}.")
    elif taken.meaning == "answer":
        print(f"It gives point {taken.index} a reward of {plain(taken.reward)}.")
    else:
        print(f"{who} is opted {'out' if taken.meaning == 'opt_out' else 'in'}.")


def _result_of(entry: ConversationEntry) -> str:
    """Return what became of a text, or what was made of a reply."""
    reward = None if entry.reward is None else f"reward {plain(entry.reward)}"
    if entry.answered:
        return "answered"
    state = words(entry.status or entry.meaning or "")
    return "; ".join(filter(None, [state, entry.detail, reward]))
