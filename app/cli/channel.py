"""The `channel` commands."""

import sys
from typing import Annotated

import typer

from app.cli.shared.database import DataDir, open_study, operator, read_settings
from app.cli.shared.options import Reason, StudyId, Why
from app.cli.shared.terminal import CommandError, command_group, note
from app.service.channels import settings as channels
from app.service.channels.settings import ChannelSetting, ChannelTest, NewChannel
from app.trial.fields import parse

commands = command_group("Set and test how a study's texts are sent.")


@commands.command("set")
def set_channel(
    study_id: StudyId,
    url: Annotated[str | None, typer.Option(help="Post the texts to this webhook.")] = None,
    sender: Annotated[
        str | None, typer.Option("--from", help="Send them by SMS, from this Twilio number.")
    ] = None,
    reason: Reason = None,
    data_dir: DataDir = None,
) -> None:
    """Replace the study's channel. A webhook's new secret is printed, and cannot be shown again."""
    if (url is None) == (sender is None):
        raise CommandError("give either --url for a webhook, or --from for SMS")
    kind = "twilio" if url is None else "webhook"
    new = parse(NewChannel, {"kind": kind, "url": url, "from": sender, "reason": reason})
    with open_study(data_dir, study_id) as (runtime, study):
        saved = channels.set_channel(runtime, operator(), study, read_settings(data_dir), new)
    if saved.secret:
        print("The secret that signs the webhook, shown only this once:", file=sys.stderr)
        print(saved.secret)
    else:
        _print_channel(saved)


@commands.command()
def show(study_id: StudyId, data_dir: DataDir = None) -> None:
    """Print the study's channel, and for SMS the address that Twilio needs for replies."""
    with open_study(data_dir, study_id) as (runtime, study):
        _print_channel(channels.get_channel(runtime, study, read_settings(data_dir)))


@commands.command("test")
def send_test_text(
    study_id: StudyId,
    to: Annotated[str | None, typer.Option(help="Your own phone number, which SMS needs.")] = None,
    reason: Reason = None,
    data_dir: DataDir = None,
) -> None:
    """Send one harmless text now. It fails unless the receiver or Twilio accepts it."""
    test = parse(ChannelTest, {"to": to, "reason": reason})
    with open_study(data_dir, study_id) as (runtime, study):
        result = channels.send_test(runtime, operator(), study, read_settings(data_dir), test)
    if result.outcome != "accepted":
        raise CommandError(result.detail)
    print(f"The test passed: {result.detail}.")


@commands.command()
def remove(study_id: StudyId, reason: Why, data_dir: DataDir = None) -> None:
    """Leave the study without a channel, which frees its number. Its points are still decided."""
    with open_study(data_dir, study_id) as (runtime, study):
        channels.remove_channel(runtime, operator(), study, reason)
    _print_channel(ChannelSetting())


def _print_channel(channel: ChannelSetting) -> None:
    """Print a channel in sentences."""
    if channel.kind is None:
        print("The study has no channel.")
    elif channel.kind == "webhook":
        print(f"Texts are posted to {channel.url}")
    else:
        print(f"Texts go by SMS from {channel.sender}.")
    if channel.replies_url:
        print(f"At Twilio, enter this for the number's incoming messages:\n{channel.replies_url}")
    if channel.test_report:
        print(f"Of the last test, {channel.test_report}.")
    if channel.problem:
        note(channel.problem)
