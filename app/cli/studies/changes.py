"""The `study` commands that change a live study, or list its changes."""

import json
import tomllib
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from app.cli.shared.database import DataDir, open_study, operator
from app.cli.shared.options import Brief, StudyId, Why
from app.cli.shared.protocol_file import protocol_keys
from app.cli.shared.terminal import CommandError, command_group, note, print_table
from app.postgres.paging import EVERYTHING
from app.service.audit import staff_log
from app.service.audit.staff_log import Change
from app.service.studies import amendments, changes, lookups
from app.trial.fields import Identifier, parse, parse_value
from app.trial.records.restores import restore_in_words

commands = command_group("")


def _add_command(change: changes.StudyChange, description: str) -> None:
    """Add the command for a change to a study that takes nothing but a reason."""

    @commands.command(change, help=description)
    def command(study_id: StudyId, reason: Why, data_dir: DataDir = None) -> None:
        with open_study(data_dir, study_id) as (runtime, study):
            changes.change_study(runtime, operator(), study, change, reason)
            print(f"The study is {lookups.study_status(runtime, study)}.")


_add_command("pause", "Stop all messages, on every instance at once. Reports are still taken.")
_add_command("resume", "End the study's pause.")
_add_command("reopen", "Undo the study's closing.")


@commands.command()
def close(study_id: StudyId, reason: Why, data_dir: DataDir = None) -> None:
    """Record and schedule nothing more. After a last update, it prints the study's fingerprint."""
    with open_study(data_dir, study_id) as (runtime, study):
        fingerprint = changes.close_study(runtime, operator(), study, reason)
    print(f"The study is closed. Keep its fingerprint somewhere else:\n{fingerprint}")


@commands.command()
def amend(
    study_id: StudyId,
    reason: Why,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", help="Such as days=44 or allocation.upper=0.7; it can be repeated."),
    ] = None,
    file: Annotated[
        Path | None, typer.Option("--changes", help="A TOML file of the keys to change.")
    ] = None,
    brief: Brief = False,
    data_dir: DataDir = None,
) -> None:
    """Make a new version of the protocol, and print it as JSON."""
    if bool(settings) == bool(file):
        raise CommandError("give either --set KEY=VALUE or --changes FILE")
    with (
        open_study(data_dir, study_id) as (runtime, study),
        protocol_keys(file) if file else nullcontext(_parse_settings(settings or [])) as keys,
    ):
        new = parse(amendments.NewAmendment, {"changes": keys, "reason": reason})
        version, is_new = amendments.amend_protocol(runtime, operator(), study, new)
    if not brief:
        print(version.model_dump_json(indent=2))
    elif not is_new:
        print(f"Nothing would change, so the protocol stays at version {version.protocol_version}.")
    else:
        print(f"The protocol is now at version {version.protocol_version}:")
        for key, values in (version.changes or {}).items():
            print(f"  {_from_and_to(key, values['before'], values['after'])}")
    for sentence in version.notes:
        note(sentence)


@commands.command("changes")
def list_changes(
    study_id: StudyId,
    participant: Annotated[str | None, typer.Option(help="Only this participant's.")] = None,
    data_dir: DataDir = None,
) -> None:
    """List the changes to a study and its participants, amendments included."""
    participant = parse_value(Identifier | None, participant, "--participant")
    with open_study(data_dir, study_id) as (runtime, study):
        rows = staff_log.list_changes(runtime, operator(), study, EVERYTHING, participant).rows
    print_table(
        ["when", "who", "action", "participant", "change", "reason"],
        [
            [
                f"{row.changed_at:%Y-%m-%d %H:%M}Z",
                row.actor,
                row.action,
                row.participant_id,
                _describe_change(row),
                row.reason,
            ]
            for row in rows
        ],
    )


def _describe_change(change: Change) -> str:
    """Return a logged change in words, as in `days: 30 to 44`."""
    if change.action == "restored":
        return restore_in_words(change.details or {})
    pairs = {name: (change.before[name], new) for name, new in change.after.items()}
    if change.action == "amend_protocol":
        pairs |= {
            key: (values["before"], values["after"])
            for key, values in (change.details or {}).items()
        }
    pairs.pop("status_since", None)
    return "; ".join(_from_and_to(name, old, new) for name, (old, new) in pairs.items())


def _from_and_to(name: str, old: object, new: object) -> str:
    """Return one value's change, as in `days: 30 to 44`."""
    return f"{name}: {json.dumps(old)} to {json.dumps(new)}"


def _parse_settings(settings: list[str]) -> dict[str, Any]:
    """Read the `--set` options into protocol keys.

    Each is a line of TOML, except that text needs no quotes, and that `null` removes a key.
    """
    lines = []
    for setting in settings:
        key, _, value = setting.partition("=")
        try:
            tomllib.loads(setting)
        except (ValueError, RecursionError):
            setting = f"{key} = {json.dumps(value.strip(), ensure_ascii=False)}"
        lines.append(setting)
    try:
        keys = tomllib.loads("\n".join(lines))
    except ValueError:
        raise CommandError("--set: write each as KEY=VALUE, and name each key once") from None
    return {key: _with_nulls(value) for key, value in keys.items()}


def _with_nulls(value: object) -> object:
    """Return a setting's value with None in place of "null", within a table too."""
    if isinstance(value, dict):
        return {key: _with_nulls(inner) for key, inner in value.items()}
    return None if value == "null" else value
