"""A load generator that costs next to nothing: ready-made requests on plain sockets."""

import json
import selectors
import socket
import time
from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import urlsplit

import numpy as np

from simulator.worlds.paper import miwaves_report


class Timings(NamedTuple):
    """How long some requests took, each and in all."""

    latencies: np.ndarray  # in seconds, in the order in which they were answered
    seconds: float

    @property
    def per_second(self):
        """The throughput, in requests a second."""
        return len(self.latencies) / self.seconds


@dataclass
class _InFlight:
    """A connection's current request: when it was sent, and the response so far."""

    sent_at: float = 0.0
    response: bytes = b""


def decision_request(study_id, participant_id, token, day, time_of_day, reward):
    """Return the raw request for a MiWaves decision, whose report brings this reward."""
    body = {"day": day, "time_of_day": time_of_day, "report": miwaves_report(reward, False)}
    path = f"/v1/studies/{study_id}/participants/{participant_id}/decisions"
    return post_request(path, token, body)


def post_request(path, token, body):
    """Return the bytes of an HTTP POST request with this bearer token and JSON body."""
    text = json.dumps(body)
    return (
        f"POST {path} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {token}\r\n"
        f"Content-Type: application/json\r\nContent-Length: {len(text)}\r\n\r\n{text}"
    ).encode()


def send_all(url, requests, clients=8, until=lambda: False):
    """Send raw requests to a local service, and return their timings. Each must get a 201.

    Each client sends its next as soon as it is answered. They stop early once `until()` is true.
    """
    unsent = iter(requests)
    latencies = []
    selector = selectors.DefaultSelector()

    def send_next(connection):
        """Send the next request on this connection, or close it if there is none to send."""
        request = None if until() else next(unsent, None)
        if request is None:
            selector.unregister(connection)
            connection.close()
        else:
            in_flight = selector.get_key(connection).data
            in_flight.sent_at = time.perf_counter()
            in_flight.response = b""
            connection.sendall(request)

    began = time.perf_counter()
    for _ in range(clients):
        connection = socket.create_connection(("127.0.0.1", urlsplit(url).port))
        selector.register(connection, selectors.EVENT_READ, _InFlight())
        send_next(connection)
    while selector.get_map():
        for key, _ in selector.select():
            connection = key.fileobj
            in_flight = key.data
            received = connection.recv(65_536)
            assert received, "the server closed the connection"
            in_flight.response += received
            if in_flight.response.endswith(b"}"):  # the end of the JSON body
                assert in_flight.response.startswith(b"HTTP/1.1 201"), in_flight.response
                latencies.append(time.perf_counter() - in_flight.sent_at)
                send_next(connection)
    return Timings(np.array(latencies), time.perf_counter() - began)
