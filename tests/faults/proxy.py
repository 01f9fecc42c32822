"""Proxies on loopback that cut connections: in front of the service, and of its database."""

import socket
import threading
from contextlib import suppress
from itertools import cycle

from app.postgres.engines import parse_url


class _Relay:
    def __init__(self):
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._open = set()
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def cut_all(self):
        for end in list(self._open):
            _cut(end)

    def close(self):
        _cut(self._listener)
        self._listener.close()
        self.cut_all()

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                try:
                    server = self._connect()
                except OSError:
                    client.close()
                    continue
                for pair in ((client, server), (server, client)):
                    if pair[0].family != socket.AF_UNIX:
                        pair[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pass_on, args=pair, daemon=True).start()

    def _pass_on(self, source, target):
        self._open.add(source)
        with source, suppress(OSError):
            while (data := source.recv(65_536)) and not self._loses(data):
                target.sendall(data)
        self._open.discard(source)
        _cut(target)


class Proxy(_Relay):
    """A load balancer that can lose answers."""

    def __init__(self, ports):
        self._ports, self._to_lose, self.lost_answers = cycle(ports), threading.Semaphore(0), 0
        self.down = False
        super().__init__()
        self.url = f"http://127.0.0.1:{self.port}"

    def lose_next_answer(self):
        """The next 201, which the service has committed."""
        self._to_lose.release()

    def _connect(self):
        if self.down:
            raise ConnectionRefusedError
        return socket.create_connection(("127.0.0.1", next(self._ports)))

    def _loses(self, data):
        lost = data.startswith(b"HTTP/1.1 201") and self._to_lose.acquire(blocking=False)
        self.lost_answers += lost
        return lost or self.down


class DatabaseProxy(_Relay):
    """Passes on `messages_left` more messages, either way, and cuts the connection of the next."""

    def __init__(self, database_url):
        self._server, self.messages_left = parse_url(database_url), float("inf")
        super().__init__()
        through = self._server.set(host="127.0.0.1", port=self.port, query={"sslmode": "disable"})
        self.url = through.render_as_string(hide_password=False)

    def _connect(self):
        if self._server.host:
            return socket.create_connection((self._server.host, self._server.port or 5432))
        server = socket.socket(socket.AF_UNIX)
        server.connect(f"{self._server.query['host']}/.s.PGSQL.5432")
        return server

    def _loses(self, _data):
        self.messages_left -= 1
        return self.messages_left == -1


def _cut(end):
    with suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
