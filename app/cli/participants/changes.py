"""The `participants` commands that change one participant, or say where they stand."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import typer

from app.cli.shared.database import DataDir, open_study, operator
from app.cli.shared.options import ParticipantId, Reason, StudyId, Why
from app.cli.shared.terminal import CommandError, command_group, note
from app.service.participants import changes, contacts, erasure, lookups, opting, stage_draws
from app.service.participants.amending import Amend
from app.trial.fields import parse
from app.trial.protocol.ranges import typed_attributes

commands = command_group("")

_CLEAR = "none"  # typed as an option's value, it removes what is stored
_Consent = Annotated[str | None, typer.Option(help=f"A date, or `{_CLEAR}`.")]


@commands.command()
def status(study_id: StudyId, who: ParticipantId, data_dir: DataDir = None) -> None:
    """Print where a participant stands, as JSON."""
    with open_study(data_dir, study_id) as (runtime, study):
        participant_status = lookups.get_status(runtime, operator(), study, who)
    print(participant_status.model_dump_json(indent=2))


@commands.command()
def contact(study_id: StudyId, who: ParticipantId, data_dir: DataDir = None) -> None:
    """Print a participant's phone number and name, as JSON."""
    with open_study(data_dir, study_id) as (runtime, study):
        print(contacts.get_contact(runtime, study, who).model_dump_json(indent=2))


@commands.command()
def amend(
    study_id: StudyId,
    who: ParticipantId,
    reason: Why,
    start_date: Annotated[str | None, typer.Option(help="Only while nothing is recorded.")] = None,
    timezone: Annotated[str | None, typer.Option(help="Each day keeps its date.")] = None,
    consent_start_date: _Consent = None,
    consent_end_date: _Consent = None,
    notification_times: Annotated[
        str | None, typer.Option(help=f"Such as morning=08:00,evening=20:30, or `{_CLEAR}`.")
    ] = None,
    attributes: Annotated[str | None, typer.Option(help="Such as age=41,site=north.")] = None,
    phone: Annotated[
        str | None, typer.Option(help=f"With + and the country code, or `{_CLEAR}`.")
    ] = None,
    name: Annotated[str | None, typer.Option(help=f"What texts call them, or `{_CLEAR}`.")] = None,
    data_dir: DataDir = None,
) -> None:
    """Correct a participant's dates, time zone, notification times, attributes or contact."""
    times: object = notification_times
    if notification_times and notification_times != _CLEAR:
        times = _parse_pairs(notification_times, "--notification-times")
    typed: dict[str, object] = {
        "start_date": start_date,
        "timezone": timezone,
        "consent_start_date": consent_start_date,
        "consent_end_date": consent_end_date,
        "notification_times": times,
    }
    fields = _set_or_cleared(typed)
    if contact_fields := _set_or_cleared({"phone": phone, "name": name}):
        fields["contact"] = contact_fields
    if attributes is not None:
        with open_study(data_dir, study_id) as (_, study):
            fields["attributes"] = typed_attributes(
                study.protocol, _parse_pairs(attributes, "--attributes")
            )
    amendment = parse(Amend, fields | {"reason": reason}, strict=False)
    _apply_and_print(data_dir, study_id, who, amendment)


@commands.command()
def pause(
    study_id: StudyId,
    who: ParticipantId,
    reason: Why,
    until: Annotated[
        str | None, typer.Option(help="The local date on which messages resume.")
    ] = None,
    data_dir: DataDir = None,
) -> None:
    """Stop a participant's messages. Their reports are still taken."""
    change = parse(changes.Pause, {"until": until, "reason": reason})
    _apply_and_print(data_dir, study_id, who, change)


@commands.command()
def withdraw(
    study_id: StudyId,
    who: ParticipantId,
    reason: Why,
    accept_late_data: Annotated[
        bool, typer.Option("--accept-late-data", help="Still take the data of earlier points.")
    ] = False,
    data_dir: DataDir = None,
) -> None:
    """End a participant's decisions. What is recorded stays."""
    withdrawal = changes.Withdraw(reason=reason, accept_late_data=accept_late_data)
    _apply_and_print(data_dir, study_id, who, withdrawal)


def _add_command(kind: type[changes.ChangeWithReason], description: str) -> None:
    """Add the command for a kind of change that takes nothing but a reason."""

    @commands.command(kind.action, help=description)
    def command(
        study_id: StudyId, who: ParticipantId, reason: Why, data_dir: DataDir = None
    ) -> None:
        _apply_and_print(data_dir, study_id, who, kind(reason=reason))


_add_command(changes.Resume, "End a participant's pause.")
_add_command(changes.Reinstate, "Undo a withdrawal.")
_add_command(changes.Exclude, "Leave a participant out of learning, exports and rates.")
_add_command(changes.Include, "Undo an exclusion.")


def _add_opting_command(name: str, kind: type[opting.Opting], description: str) -> None:
    """Add the command that records one of a participant's two choices."""

    @commands.command(name, help=description)
    def command(
        study_id: StudyId, who: ParticipantId, reason: Why, data_dir: DataDir = None
    ) -> None:
        with open_study(data_dir, study_id) as (runtime, study):
            participant = opting.opt(runtime, operator(), study, who, kind(reason=reason))
        print(participant.model_dump_json(indent=2))


_add_opting_command("opt-out", opting.OptOut, "Stop messages and questions, at their own wish.")
_add_opting_command("opt-in", opting.OptIn, "End an opt-out, at the participant's own wish.")


@commands.command()
def stage(
    study_id: StudyId,
    who: ParticipantId,
    name: Annotated[str, typer.Argument(metavar="STAGE", help="One that has no `day`.")],
    reason: Reason = None,
    data_dir: DataDir = None,
) -> None:
    """Draw a participant's arm in a stage. It is safe to repeat."""
    with open_study(data_dir, study_id) as (runtime, study):
        drawn = stage_draws.ask_for_stage(runtime, operator(), study, who, name, reason)
    print(drawn.model_dump_json(indent=2))


@commands.command()
def token(study_id: StudyId, who: ParticipantId, reason: Why, data_dir: DataDir = None) -> None:
    """Print a new token for a participant. The old one stops working."""
    with open_study(data_dir, study_id) as (runtime, study):
        print(changes.replace_token(runtime, operator(), study, who, reason))


@commands.command()
def erase(
    study_id: StudyId,
    who: ParticipantId,
    reason: Why,
    confirm: Annotated[str, typer.Option(help="The participant's id again.")],
    data_dir: DataDir = None,
) -> None:
    """Delete a participant's records for good, and exclude and withdraw them."""
    with open_study(data_dir, study_id) as (runtime, study):
        request = erasure.Erase(reason=reason, confirm=confirm)
        erased = erasure.erase(runtime, operator(), study, who, request)
    print(erased.model_dump_json(indent=2))
    if erased.unread_replies:
        note(
            f"Unread replies that were deleted from the inbox: {erased.unread_replies:,}. One may "
            "have been a call for help."
        )
    note(
        "PostgreSQL's files hold traces of their records until `rebandit db finish-erasure`. "
        "Backups and earlier exports still hold them whole."
    )


def _apply_and_print(
    data_dir: Path | None, study_id: str, participant_id: str, change: changes.ParticipantChange
) -> None:
    """Make a change to a participant, and print the result as JSON and its notes on stderr."""
    with open_study(data_dir, study_id) as (runtime, study):
        changed = changes.change_participant(runtime, operator(), study, participant_id, change)
    print(changed.model_dump_json(indent=2, exclude={"notes"}))
    for sentence in changed.notes:
        note(sentence)


def _set_or_cleared(typed: Mapping[str, object]) -> dict[str, object]:
    """Return the options that were given, with None for each that is to be cleared."""
    return {
        name: None if value == _CLEAR else value
        for name, value in typed.items()
        if value is not None
    }


def _parse_pairs(typed: str, option: str) -> Mapping[str, str]:
    """Read an option's NAME=VALUE,NAME=VALUE into a mapping."""
    pairs = [pair.rpartition("=") for pair in typed.split(",")]
    if not all(name for name, _, _ in pairs):
        raise CommandError(f"{option}: write them as NAME=VALUE,NAME=VALUE")
    return {name.strip(): value.strip() for name, _, value in pairs}
