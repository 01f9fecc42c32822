"""What an alert says. It names a study and kinds of problem, never a participant."""

import html
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

from app.trial.records.incident_kinds import KINDS


class Problem(NamedTuple):
    incident_id: int | None  # None if the database could not record it
    kind: str
    first_seen_at: datetime

    @property
    def headline(self) -> str:
        return f"{KINDS[self.kind].severity.upper()}: {KINDS[self.kind].title}"


class Message(NamedTuple):
    study_id: str
    is_rehearsal: bool
    problems: Sequence[Problem]

    def for_webhook(self) -> dict[str, Any]:
        listed = [
            {
                "id": problem.incident_id,
                "severity": KINDS[problem.kind].severity,
                "kind": problem.kind,
                "title": KINDS[problem.kind].title,
                "first_seen_at": problem.first_seen_at.isoformat(timespec="seconds"),
            }
            for problem in self.problems
        ]
        return {
            "study": self.study_id,
            "rehearsal": self.is_rehearsal,
            "incidents": listed,
            # To Slack, <…> is a link or a ping.
            "text": self._text(html.escape(self.study_id, quote=False)),
        }

    def for_email(self) -> tuple[str, str]:
        """Its subject and text. The study's id stays out of a header, where "=?" is special."""
        mark = "[reBandit rehearsal]" if self.is_rehearsal else "[reBandit]"
        first = self.problems[0]
        more = "The console has more." if first.incident_id else KINDS[first.kind].advice
        return f"{mark} {first.headline}", f"{self._text(self.study_id)}\n\n{more}\n"

    def _text(self, study_id: str) -> str:
        kind = " (a rehearsal, not a live trial)" if self.is_rehearsal else ""
        lines = (
            one.headline + (f" (incident {one.incident_id})" if one.incident_id else "")
            for one in self.problems
        )
        return "\n".join([f"Study: {study_id}{kind}", *lines])
