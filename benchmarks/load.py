"""A load generator that costs next to nothing: ready-made requests on plain sockets."""

import json
import selectors
import socket
import time
from urllib.parse import urlsplit

import numpy as np

from simulator.worlds.paper import report_of


def decision_request(study, participant, token, day, time_of_day, reward):
    body = {"day": day, "time_of_day": time_of_day, "report": report_of(reward, False)}
    return post_request(f"/v1/studies/{study}/participants/{participant}/decisions", token, body)


def post_request(path, token, body):
    text = json.dumps(body)
    return (
        f"POST {path} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {token}\r\n"
        f"Content-Type: application/json\r\nContent-Length: {len(text)}\r\n\r\n{text}"
    ).encode()


def send_all(url, requests, clients=8, until=lambda: False):
    """Each client sends its next as soon as it is answered. Returns the latencies, and the time."""
    waiting, latencies, selector = iter(requests), [], selectors.DefaultSelector()

    def send_next(connection):
        request = None if until() else next(waiting, None)
        if request is None:
            selector.unregister(connection)
            connection.close()
        else:
            selector.get_key(connection).data[:] = [time.perf_counter(), b""]
            connection.sendall(request)

    began = time.perf_counter()
    for _ in range(clients):
        connection = socket.create_connection(("127.0.0.1", urlsplit(url).port))
        selector.register(connection, selectors.EVENT_READ, [])
        send_next(connection)
    while selector.get_map():
        for key, _ in selector.select():
            received = key.fileobj.recv(65_536)
            assert received, "the server closed the connection"
            key.data[1] += received
            if key.data[1].endswith(b"}"):
                assert key.data[1].startswith(b"HTTP/1.1 201"), key.data[1]
                latencies.append(time.perf_counter() - key.data[0])
                send_next(key.fileobj)
    return np.array(latencies), time.perf_counter() - began
