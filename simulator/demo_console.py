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


def show_console_until_interrupted(service: LocalService, study_id: str) -> None:
    """Open the study's console in a browser, and serve its sign-in link until Ctrl-C.

    The link leads to a small server of ours, which sets the session's cookie and redirects. That
    works because a cookie holds for every port of a host.
    """
    cookie = _sign_in(service)
    secret_path = f"/{secrets.token_urlsafe(16)}"

    class SignInRedirect(BaseHTTPRequestHandler):
        """The handler of the sign-in link."""

        def do_GET(self) -> None:
            """Set the cookie and redirect to the console, or answer 404 to any other path."""
            if not secrets.compare_digest(self.path.encode(), secret_path.encode()):
                self.send_error(404)
                return
            self.send_response(303)
            self.send_header("Set-Cookie", cookie)
            self.send_header("Location", f"{service.url}/console/studies/{study_id}")
            self.end_headers()

        def log_message(self, format: str, *args: object) -> None:
            """Log nothing, since the link is a secret."""

    with (
        ThreadingHTTPServer(("127.0.0.1", 0), SignInRedirect) as server,
        suppress(KeyboardInterrupt),
    ):
        link = f"http://127.0.0.1:{server.server_port}{secret_path}"
        print(
            f"\nThe console is open on this trial, until you press Ctrl-C:\n\n    {link}",
            flush=True,
        )
        if _has_a_desktop():  # without one, a text browser would take over the terminal
            Thread(target=webbrowser.open, args=[link], daemon=True).start()
        server.serve_forever()


def _sign_in(service: LocalService) -> str:
    """Sign in to the console with the admin key, and return the session's Set-Cookie header."""
    with httpx.Client(base_url=f"{service.url}/console", trust_env=False) as http:
        (csrf_token,) = re.findall(r'name="csrf" value="(\w+)"', http.get("/sign-in").text)
        response = http.post("/sign-in", data={"csrf": csrf_token, "key": service.admin_key})
    return response.headers["set-cookie"]


def _has_a_desktop() -> bool:
    """Return whether there is a graphical display, or a browser that the user has chosen."""
    variables = ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")
    return sys.platform == "darwin" or any(name in os.environ for name in variables)
