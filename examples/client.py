"""The simplest correct client: it loses nothing, whenever the network or the app fails.

Everything to be sent is first saved in an outbox, and stays there until the service answers.
"""

import json
import logging
import sqlite3
import time
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.request import Request, urlopen


class Client:
    def __init__(self, participant_url: str, token: str, times_of_day: list[str], file: str):
        self.url, self.token, self.times_of_day = participant_url, token, times_of_day
        self.outbox = sqlite3.connect(file, isolation_level=None)
        self.outbox.execute(
            "CREATE TABLE IF NOT EXISTS outbox (id INTEGER PRIMARY KEY, path, body)"
        )

    def decide(
        self, day: int, time_of_day: str, report: object, available: bool = True, wait: float = 30
    ) -> dict[str, Any] | None:
        """Show a message if the answer's `action` is 1. With no answer, show nothing."""
        self.flush()  # so that this decision's state can see the earlier rewards
        point = {"day": day, "time_of_day": time_of_day, "report": report}
        index = (day - 1) * len(self.times_of_day) + self.times_of_day.index(time_of_day) + 1
        # In case no answer comes: the report still counts, and any message was not shown.
        first = self.save("/reports", point)
        self.save(f"/decisions/{index}/delivery", {"status": "failed", "detail": "no answer"})

        body, deadline, pause = (
            json.dumps(point | {"available": available}),
            time.time() + wait,
            0.2,
        )
        while (answer := self.post("/decisions", body)) is None and time.time() + pause < deadline:
            time.sleep(pause)
            pause *= 2
        if answer is None or "code" in answer:  # a refusal has a code
            return None
        self.outbox.execute("DELETE FROM outbox WHERE id >= ?", [first])
        return answer

    def reward(self, index: int, reward: float) -> None:
        self.save(f"/decisions/{index}/reward", {"reward": reward})
        self.flush()

    def delivered(self, index: int, status: str) -> None:
        self.save(f"/decisions/{index}/delivery", {"status": status})
        self.flush()

    def flush(self) -> bool:
        """Call it whenever the network is back. True if the outbox is then empty."""
        for number, path, body in self.outbox.execute(
            "SELECT * FROM outbox ORDER BY id"
        ).fetchall():
            if self.post(path, body) is None:
                return False
            self.outbox.execute("DELETE FROM outbox WHERE id = ?", [number])
        return True

    def save(self, path: str, body: object) -> int | None:
        row = [path, json.dumps(body)]
        return self.outbox.execute("INSERT INTO outbox VALUES (NULL, ?, ?)", row).lastrowid

    def post(self, path: str, body: str) -> dict[str, Any] | None:
        """The answer or the refusal. None if the same request should be sent again later."""
        request = Request(self.url + path, body.encode(), {"Authorization": f"Bearer {self.token}"})
        try:
            try:
                with urlopen(request, timeout=15) as response:
                    return dict(json.load(response))
            except HTTPError as refusal:
                with refusal:
                    problem = dict(json.load(refusal))
                logging.warning("%s: %s", path, problem.get("detail"))
                # After 401, keep it for a new token. These three are refused for good.
                return problem if refusal.code in (404, 409, 422) else None
        except (OSError, HTTPException, ValueError):
            return None
