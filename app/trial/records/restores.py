"""How a restore is written in a study's log."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any


def restore_details(taken_at: datetime, restored_at: datetime, after_loss: bool) -> dict[str, Any]:
    """Return the details of a restore's log entry. The times are real, also in a rehearsal."""
    return {
        "backup_taken_at": taken_at.isoformat(),
        "restored_at": restored_at.isoformat(),
        "after_loss": after_loss,
    }


def restore_in_words(details: Mapping[str, Any]) -> str:
    """Describe a restore for staff, from the details of its log entry."""
    taken, restored = (
        f"{datetime.fromisoformat(details[name]).astimezone(UTC):%Y-%m-%d %H:%M} UTC"
        for name in ("backup_taken_at", "restored_at")
    )
    cause = ", after a loss" if details["after_loss"] else ""
    return f"restored from a backup of {taken} on {restored}{cause}"
