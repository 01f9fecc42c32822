"""A bad network on loopback, between a client and the service."""

import json
import threading
import time
from collections import Counter
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx


class Network(ThreadingHTTPServer):
    """`fate` gets each request's path, and names what becomes of it; or gives a status."""

    def __init__(self, service_url):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url, self.fate = f"http://127.0.0.1:{self.server_port}", lambda _path: "arrives"
        self.service = httpx.Client(base_url=service_url, trust_env=False)
        self.fates, self.held_back, self.times = Counter(), [], []
        self.closed = threading.Event()
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def release(self):
        """What was held back arrives now, the latest first."""
        while self.held_back:
            self.service.send(self.held_back.pop())

    def close(self):
        self.closed.set()
        self.shutdown()
        self.server_close()
        self.service.close()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        network, body = self.server, self.rfile.read(int(self.headers.get("Content-Length", 0)))
        key = {"Authorization": self.headers["Authorization"]}
        request = network.service.build_request(self.command, self.path, content=body, headers=key)
        network.fates[fate := network.fate(self.path)] += 1
        network.times.append(time.monotonic())
        if fate == "held back":
            network.held_back.append(request)
        elif isinstance(fate, int):
            self._answer(fate, b"<html>Not the service</html>", wait=fate == 429)
        elif fate == "trickles":
            self._trickle()
        elif fate == "misdirected":
            answer = network.service.send(request).json() | {"participant_id": "another"}
            self._answer(200, json.dumps(answer).encode())
        elif fate != "dropped":
            for _ in range(1 + (fate == "repeated")):
                response = network.service.send(request)
            time.sleep({"slow": 0.05, "too slow": 1.2}.get(fate, 0))
            if fate != "answer lost":
                self._answer(response.status_code, response.content)

    def do_GET(self):
        self.do_POST()

    def _trickle(self):
        """A byte at a time, until the client gives up or the test ends."""
        with suppress(OSError):
            self.wfile.write(b"HTTP/1.0 200 OK\r\nContent-Length: 6000\r\n\r\n")
            for _ in range(6_000):
                self.wfile.write(b" ")
                if self.server.closed.wait(0.01):
                    return
            self.server.fates["trickled to its end"] += 1

    def _answer(self, status, content, wait=False):
        with suppress(OSError):  # it has given up
            self.send_response(status)
            self.send_header("Content-Length", len(content))
            if wait:
                self.send_header("Retry-After", 1)
            self.end_headers()
            self.wfile.write(content)

    def log_message(self, *_):
        pass
