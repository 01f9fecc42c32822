"""What the stand-ins share: a server on loopback, and the ways in which it can misbehave."""

import json
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Event, Lock, Thread

LONGEST_HANG_SECONDS = 300


@dataclass(frozen=True)
class Behaviour:
    """How one request is treated."""

    takes: bool = True  # whether the message is acted on, whatever the sender then hears
    status: int | None = None  # None is the usual success
    code: int | None = None  # Twilio's error code
    headers: dict = field(default_factory=dict)
    manner: str = "answer"


ACCEPT = Behaviour()
HANG = Behaviour(manner="hang")  # takes it, and answers only after `release()`
DROP = Behaviour(manner="drop")  # takes it, and closes the connection
TRICKLE = Behaviour(manner="trickle")  # takes it, and never finishes its headers
LOSE = Behaviour(takes=False, manner="drop")
TAKE_AND_FAIL = Behaviour(status=500)


def refuse(status, code=None, **headers):
    """As in `refuse(429, retry_after=7)`."""
    named = {name.replace("_", "-"): str(value) for name, value in headers.items()}
    return Behaviour(takes=False, status=status, code=code, headers=named)


class StandIn:
    """Serves within a `with` block. `then` scripts the next requests, and `usually` the rest."""

    def __init__(self):
        self.usually = ACCEPT  # or a function that returns a behaviour
        self.faults = []  # what the sender did wrong; any fails the test as the block ends
        self.hanging = 0
        self.lock = Lock()
        self._script = deque()
        self._released = Event()

    def then(self, *behaviours):
        self._script.extend(behaviours)

    def release(self):
        """Let the requests that hang now have their answers."""
        released, self._released = self._released, Event()
        released.set()

    def take(self, request, body, behaviour):
        """Record a request, and return the status and the JSON that answer it."""
        raise NotImplementedError

    def __enter__(self):
        self._server = _Server(("127.0.0.1", 0), _Handler)
        self._server.stand_in = self
        self.port = self._server.server_port
        self.url = f"http://127.0.0.1:{self.port}"
        Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_):
        self._released.set()
        self._server.shutdown()
        self._server.server_close()
        assert not self.faults, self.faults

    def serve(self, request, body):
        with self.lock:
            behaviour = self._script.popleft() if self._script else self.usually
            behaviour = behaviour() if callable(behaviour) else behaviour
            released = self._released
            status, document = self.take(request, body, behaviour)
            self.hanging += behaviour.manner == "hang"
        if behaviour.manner == "hang":
            released.wait(LONGEST_HANG_SECONDS)
            with self.lock:
                self.hanging -= 1
        if behaviour.manner == "trickle":
            request.wfile.write(b"HTTP/1.1 200 OK\r\nX-Slow: ")
            while not released.wait(0.02):
                request.wfile.write(b".")
        elif behaviour.manner != "drop":
            content = json.dumps(document).encode()
            request.send_response(status)
            headers = {"Content-Type": "application/json", "Content-Length": len(content)}
            for name, value in (headers | behaviour.headers).items():
                request.send_header(name, value)
            request.end_headers()
            request.wfile.write(content)


class _Server(ThreadingHTTPServer):
    request_queue_size = 128


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        length = int(self.headers["Content-Length"])
        with suppress(ConnectionError):  # the sender gave up, or was killed
            body = self.rfile.read(length)
            if len(body) == length:
                self.server.stand_in.serve(self, body)

    def do_CONNECT(self):
        """As a proxy, it lets nothing through."""
        if "twilio" in self.path:
            self.server.stand_in.faults.append(f"a request was meant for {self.path}")
        self.send_error(403)

    def log_message(self, *_):
        pass
