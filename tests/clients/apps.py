"""Either client, in a process of its own that can be killed, behind one interface."""

import json
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.parse import quote, urlencode

from tests.harness import START

HERE = Path(__file__).parent
ROOT = HERE.parents[1]


class Killed(Exception):
    pass


def link_to(url, study, token=None):
    parts = {"service": url, "study": study.id, "participant": "p1", "token": token or study.token}
    return f"{url}/console#{urlencode(parts, quote_via=quote)}"


def command_for(language, folder):
    if language == "python":
        return [sys.executable, HERE / "driver.py"]
    # The build that the console serves, so that no compiler is needed.
    shutil.copytree(ROOT / "app/console/static/phone/src", folder / "client", dirs_exist_ok=True)
    (folder / "client/package.json").write_text('{"type": "module"}')
    return [shutil.which("node"), HERE / "driver.mjs", folder / "client/index.js"]


class App:
    """Its methods are the Python client's. It starts again by itself after it was killed."""

    def __init__(self, command, link, file):
        self._command, self._process = [*command, link, file], None
        self.now, self.die_at_write, self.notices = START, 0, []

    def __getattr__(self, method):
        return lambda *given, **named: self._call(method, given, named)

    def close(self):
        if self._process:
            self._process.communicate()
            self._process = None

    def _call(self, method, given, named):
        self._process = self._process or subprocess.Popen(
            self._command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env={"PYTHONPATH": str(ROOT), "TZ": "UTC"},
        )
        order = {"method": method, "given": given, "named": named, "now": self.now.isoformat()}
        order["die_at_write"], self.die_at_write = self.die_at_write, 0
        print(json.dumps(order), file=self._process.stdin, flush=True)
        if line := self._process.stdout.readline():
            result, notices = json.loads(line)
            self.notices += notices
            return result
        process = self._process
        self.close()
        assert process.returncode == -9, "it crashed by itself"
        raise Killed
