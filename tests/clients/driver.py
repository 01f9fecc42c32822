"""An app on the Python client, which does what each line of its input says. See `apps.py`."""

import dataclasses
import json
import os
import signal
import sys
from datetime import datetime

from app.client import Client, ServiceError, SqliteStorage

link, file = sys.argv[1:]
order, notices = {}, []


def count_write():
    order["die_at_write"] = order.get("die_at_write", 0) - 1
    if not order["die_at_write"]:
        os.kill(os.getpid(), signal.SIGKILL)


class Dying(SqliteStorage):
    """Each write has two moments to die at: before its commit, and after it."""

    def __init__(self, file):
        super().__init__(file)
        self._db.set_trace_callback(self._on_statement)
        self._wrote = False

    def _on_statement(self, statement):
        self._wrote |= statement.startswith("REPLACE")
        if self._wrote and statement == "COMMIT":
            count_write()

    def update(self, key, change):
        self._wrote = False
        super().update(key, change)
        if self._wrote:
            count_write()


def now():
    return datetime.fromisoformat(order["now"])


client = Client.from_link(link, Dying(file), now=now, on_notice=notices.append)
for line in sys.stdin:
    order = json.loads(line)
    named = order["named"]
    if "at" in named:
        named["at"] = datetime.fromisoformat(named["at"])
    try:
        result = getattr(client, order["method"])(*order["given"], **named)
    except ServiceError as error:
        result = {"error": error.code}
    print(json.dumps([result, notices], default=dataclasses.asdict), flush=True)
    notices.clear()
