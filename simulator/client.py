"""The simulator's connection to a service."""

import time
from collections.abc import Iterator, Mapping
from typing import Any

import httpx

from app.cli.shared.terminal import CommandError

_LOOPBACK = ("127.0.0.1", "localhost", "::1")
_RETRIED_STATUSES = (429, 502, 503, 504)
_LONGEST_WAIT_SECONDS = 5.0


class Conflicted(CommandError):
    """The service answered 409."""


class ServiceClient:
    def __init__(self, url: str, key: str, connections: int, attempts: int = 10) -> None:
        try:
            address = httpx.URL(url)
        except httpx.InvalidURL:
            address = httpx.URL()
        if address.scheme not in ("http", "https") or not address.host:
            raise CommandError("--url must look like http://127.0.0.1:8000")
        if not (key and key.isascii() and key.isprintable() and key == key.strip()):
            raise CommandError("--key must be printable ASCII with no space at either end")
        self.retries: list[str] = []  # their causes
        self._key, self._attempts = key, attempts
        self._http = httpx.Client(
            base_url=address,
            timeout=httpx.Timeout(600.0, connect=5.0),  # moving the clock waits for updates
            limits=httpx.Limits(max_connections=None, max_keepalive_connections=connections),
            trust_env=address.host not in _LOOPBACK,  # a proxy cannot reach our loopback
        )

    def close(self) -> None:
        self._http.close()

    def get(self, path: str, **query: str) -> Any:
        return self._send("GET", path, self._key, self._attempts, params=query)

    def items(self, path: str) -> Iterator[Any]:
        page = {"next": ""}
        while page["next"] is not None:
            page = self.get(path, cursor=page["next"])
            yield from page["items"]

    def post(self, path: str, body: object, token: str | None = None) -> Any:
        """For requests that are safe to repeat."""
        return self._send("POST", path, token or self._key, self._attempts, json=body)

    def create(self, path: str, body: object) -> Any:
        """Sent once: a repeat could not tell our own first try from someone else's work."""
        return self._send("POST", path, self._key, 1, json=body)

    def _send(self, method: str, path: str, key: str, attempts: int, **content: Any) -> Any:
        headers = {"Authorization": f"Bearer {key}"}
        return _read(self.request(method, path, headers, attempts, **content))

    def request(
        self, method: str, path: str, headers: Mapping[str, str], attempts: int = 0, **content: Any
    ) -> httpx.Response:
        """It waits out the service's faults, so that they change nothing in a simulated trial."""
        for attempt in range(1, (attempts := attempts or self._attempts) + 1):
            wait = 0.1 * 2**attempt
            try:
                response = self._http.request(method, path, headers=headers, **content)
            except httpx.TransportError as error:
                cause = f"no answer from {self._http.base_url.netloc.decode()}: {error}"
            else:
                if response.status_code not in _RETRIED_STATUSES:
                    return response
                cause, asked = _describe(response), response.headers.get("Retry-After", "")
                wait = int(asked) if asked.isdecimal() else wait
            if attempt < attempts:
                self.retries.append(cause)
                time.sleep(min(wait, _LONGEST_WAIT_SECONDS))
        raise CommandError(cause)


def _read(response: httpx.Response) -> Any:
    if response.is_success and "json" in response.headers.get("Content-Type", ""):
        return response.json()
    raise (Conflicted if response.status_code == 409 else CommandError)(_describe(response))


def _describe(response: httpx.Response) -> str:
    if response.headers.get("Content-Type") == "application/problem+json":
        cause = response.json().get("detail")
    else:
        cause = "is this a reBandit service?"
    return f"{response.request.method} {response.url.path} got {response.status_code}: {cause}"
