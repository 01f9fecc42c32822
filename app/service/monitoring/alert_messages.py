"""What an alert says. It names a study and kinds of problem, never a participant."""

import html
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

from app.trial.records.incident_kinds import KINDS


class Problem(NamedTuple):
    """One incident, as an alert names it."""

    incident_id: int | None  # None if the database could not record it
    kind: str
    first_seen_at: datetime

    @property
    def headline(self) -> str:
        """The problem's severity and title, on one line."""
        return f"{KINDS[self.kind].severity.upper()}: {KINDS[self.kind].title}"


class Message(NamedTuple):
    """One alert, which tells of one or more problems in a study."""

    study_id: str
    is_rehearsal: bool
    problems: Sequence[Problem]

    def for_webhook(self) -> dict[str, Any]:
        """Return the JSON body to post to a webhook."""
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
        """Return the email's subject and text.

        The study's id stays out of the subject, since "=?" is special in a header.
        """
        prefix = "[reBandit rehearsal]" if self.is_rehearsal else "[reBandit]"
        first = self.problems[0]
        advice = "The console has more." if first.incident_id else KINDS[first.kind].advice
        return f"{prefix} {first.headline}", f"{self._text(self.study_id)}\n\n{advice}\n"

    def _text(self, study_id: str) -> str:
        """Return the alert as text: a line for the study, and one for each problem."""
        remark = " (a rehearsal, not a live trial)" if self.is_rehearsal else ""
        lines = (
            problem.headline + (f" (incident {problem.incident_id})" if problem.incident_id else "")
            for problem in self.problems
        )
        return "\n".join([f"Study: {study_id}{remark}", *lines])
