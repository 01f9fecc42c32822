"""Open the demo's console in a browser, already signed in."""

import os
import re
import secrets
import sys
import webbrowser
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import httpx

from simulator.local_service import LocalService


def show_until_interrupted(service: LocalService, study_id: str) -> None:
    """A link of our own hands the browser the sign-in's cookie, which holds for every port."""
    cookie, secret = _sign_in(service), f"/{secrets.token_urlsafe(16)}"

    class Doorway(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            if not secrets.compare_digest(self.path.encode(), secret.encode()):
                self.send_error(404)
                return
            self.send_response(303)
            self.send_header("Set-Cookie", cookie)
            self.send_header("Location", f"{service.url}/console/studies/{study_id}")
            self.end_headers()

        def log_message(self, format: str, *args: object) -> None:
            """The link is a secret."""

    with ThreadingHTTPServer(("127.0.0.1", 0), Doorway) as doorway, suppress(KeyboardInterrupt):
        link = f"http://127.0.0.1:{doorway.server_port}{secret}"
        print(
            f"\nThe console is open on this trial, until you press Ctrl-C:\n\n    {link}",
            flush=True,
        )
        if _has_a_desktop():  # or a text browser would take over the terminal
            Thread(target=webbrowser.open, args=[link], daemon=True).start()
        doorway.serve_forever()


def _sign_in(service: LocalService) -> str:
    with httpx.Client(base_url=f"{service.url}/console", trust_env=False) as http:
        (proof,) = re.findall(r'name="csrf" value="(\w+)"', http.get("/sign-in").text)
        answer = http.post("/sign-in", data={"csrf": proof, "key": service.admin_key})
    return answer.headers["set-cookie"]


def _has_a_desktop() -> bool:
    return sys.platform == "darwin" or bool(
        {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"} & {*os.environ}
    )
