"""A client for apps that count their own days, and want plain answers. It wraps `app.client`."""

import json
import sqlite3
from contextlib import closing
from typing import Any
from urllib.parse import unquote

from app import client


class Client:
    """One participant's connection to the service, with an outbox for when the network is down."""

    def __init__(self, participant_url: str, token: str, times_of_day: list[str], file: str):
        """Keep the outbox in the SQLite `file`. `times_of_day` is accepted, and not used."""
        service, _, path = participant_url.rpartition("/v1/studies/")
        study, _, participant = map(unquote, path.split("/")[:3])
        self.outbox = client.SqliteStorage(file)
        self._client = client.Client(service, study, participant, token, self.outbox)
        self._import_old_outbox(file)

    def decide(
        self, day: int, time_of_day: str, report: Any, available: bool = True, wait: float = 30
    ) -> dict[str, Any] | None:
        """Ask for a point's decision, retrying for up to `wait` seconds. Return None without one.

        Show a message if the answer's `action` is 1. With no answer, show nothing.
        """
        result = self._client.decide(
            time_of_day, report, day=day, available=available, deadline=wait or 15, retry=wait > 0
        )
        if result.kind == "no_decision":
            return None
        return result.decision | {"action": int(result.kind == "send")}

    def reward(self, index: int, reward: float) -> None:
        """Report the reward of the decision with this index."""
        self._client.reward(index, reward)

    def delivered(self, index: int, status: Any) -> None:
        """Report what became of the message of the decision with this index."""
        self._client.delivered(index, status)

    def flush(self) -> bool:
        """Send the outbox, and return whether it is now empty. Call this once back online."""
        return self._client.flush(retry=False)

    def _import_old_outbox(self, file: str) -> None:
        """Take over the requests that an earlier version of this client left in its own table."""
        with closing(sqlite3.connect(file, isolation_level=None)) as db:
            if db.execute("SELECT 1 FROM sqlite_master WHERE name = 'outbox'").fetchone():
                unsent = db.execute("SELECT path, body FROM outbox ORDER BY id").fetchall()
                for path, body in unsent:
                    self._client.post(path, json.loads(body))
                db.execute("DROP TABLE outbox")
