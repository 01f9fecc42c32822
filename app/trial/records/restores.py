"""How a restore is written in a study's log."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any


def restore_details(taken_at: datetime, restored_at: datetime, after_loss: bool) -> dict[str, Any]:
    """Both times are real ones, also in a rehearsal."""
    times = {"backup_taken_at": taken_at, "restored_at": restored_at}
    return {name: time.isoformat() for name, time in times.items()} | {"after_loss": after_loss}


def restore_in_words(details: Mapping[str, Any]) -> str:
    taken, restored = (
        f"{datetime.fromisoformat(details[name]).astimezone(UTC):%Y-%m-%d %H:%M} UTC"
        for name in ("backup_taken_at", "restored_at")
    )
    why = ", after a loss" if details["after_loss"] else ""
    return f"restored from a backup of {taken} on {restored}{why}"
