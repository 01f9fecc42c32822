"""The `keys` commands."""

import sys
from typing import Annotated

import typer

from app.cli.shared.database import DataDir, open_runtime, operator
from app.cli.shared.options import Reason
from app.cli.shared.terminal import command_group, print_table
from app.postgres.paging import EVERYTHING
from app.service.access import keys
from app.service.access.keys import Role
from app.trial.fields import parse

commands = command_group("Issue and revoke keys.")


@commands.command()
def create(
    name: Annotated[str, typer.Option(help="Who or what will hold the key.")],
    role: Annotated[Role, typer.Option(help="What the key may do.")],
    study: Annotated[str | None, typer.Option(help="Limit the key to this study.")] = None,
    reason: Reason = None,
    data_dir: DataDir = None,
) -> None:
    """Make a key and print it. Only its hash is stored, so it cannot be shown again."""
    new = parse(keys.NewKey, {"name": name, "role": role, "study": study, "reason": reason})
    with open_runtime(data_dir, create=True) as runtime:
        issued = keys.create_key(runtime, operator(), new)
    print(f"Key {issued.id}, shown only this once:", file=sys.stderr)
    print(issued.key)


@commands.command("list")
def list_keys(data_dir: DataDir = None) -> None:
    """List the keys, without their secrets."""
    with open_runtime(data_dir) as runtime:
        all_keys = keys.list_keys(runtime, EVERYTHING).rows
    rows = []
    for key in all_keys:
        created = f"{key.created_at:%Y-%m-%d %H:%M}"
        revoked = f"{key.revoked_at:%Y-%m-%d %H:%M}" if key.revoked_at else None
        rows.append([key.id, key.name, key.role, key.study, created, revoked])
    print_table(["id", "name", "role", "study", "created", "revoked"], rows)


@commands.command()
def revoke(
    key_id: Annotated[
        int, typer.Argument(metavar="ID", min=0, max=2**63 - 1, help="From `rebandit keys list`.")
    ],
    reason: Reason = None,
    data_dir: DataDir = None,
) -> None:
    """Revoke a key, at once and on every instance."""
    with open_runtime(data_dir) as runtime:
        keys.revoke_key(runtime, operator(), key_id, reason)
    print(f"Key {key_id} is revoked.")
