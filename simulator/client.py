"""The simulator's HTTP connection to a service."""

import time
from collections.abc import Iterator, Mapping
from typing import Any

import httpx

from app.cli.shared.terminal import CommandError

_LOOPBACK = ("127.0.0.1", "localhost", "::1")
_RETRIED_STATUSES = (429, 502, 503, 504)
_LONGEST_WAIT_SECONDS = 5.0


class ConflictError(CommandError):
    """The service answered 409."""


class NotFoundError(CommandError):
    """The service answered 404."""


class ServiceClient:
    """An HTTP client for the service's API, which retries after temporary faults."""

    def __init__(self, url: str, key: str, connections: int, attempts: int = 10) -> None:
        """Refuse a malformed URL or key. `connections` is how many are kept alive."""
        try:
            address = httpx.URL(url)
        except httpx.InvalidURL:
            address = httpx.URL()
        if address.scheme not in ("http", "https") or not address.host:
            raise CommandError("--url must look like http://127.0.0.1:8000")
        if not (key and key.isascii() and key.isprintable() and key == key.strip()):
            raise CommandError("--key must be printable ASCII with no space at either end")
        self.retries: list[str] = []  # the cause of each retry so far
        self._key = key
        self._attempts = attempts
        self._http = httpx.Client(
            base_url=address,
            timeout=httpx.Timeout(600.0, connect=5.0),  # moving the clock waits for updates
            limits=httpx.Limits(max_connections=None, max_keepalive_connections=connections),
            trust_env=address.host not in _LOOPBACK,  # a proxy cannot reach our loopback
        )

    def close(self) -> None:
        self._http.close()

    def get(self, path: str, **query: str) -> Any:
        """Send a GET request, and return the JSON of its response."""
        return self._request_json("GET", path, self._key, self._attempts, params=query)

    def items(self, path: str) -> Iterator[Any]:
        """Yield the items of a paginated list, from all its pages."""
        cursor = ""
        while cursor is not None:
            page = self.get(path, cursor=cursor)
            yield from page["items"]
            cursor = page["next"]

    def post(self, path: str, body: object, token: str | None = None) -> Any:
        """Send a POST request that is safe to repeat, and return the JSON of its response.

        A participant's `token` is used in place of the client's key.
        """
        return self._request_json("POST", path, token or self._key, self._attempts, json=body)

    def create(self, path: str, body: object) -> Any:
        """Send a POST request only once, and return the JSON of its response.

        A retry could not tell what our first attempt had created from someone else's work.
        """
        return self._request_json("POST", path, self._key, attempts=1, json=body)

    def _request_json(self, method: str, path: str, key: str, attempts: int, **content: Any) -> Any:
        """Send a request with this bearer key. Return its JSON, or raise if it failed."""
        headers = {"Authorization": f"Bearer {key}"}
        return _json_or_raise(self.request(method, path, headers, attempts, **content))

    def request(
        self, method: str, path: str, headers: Mapping[str, str], attempts: int = 0, **content: Any
    ) -> httpx.Response:
        """Send a request, and return the first response that is not a temporary fault.

        Faults are waited out, so that they change nothing in a simulated trial. An `attempts` of
        0 means the client's default. Once they are used up, this raises CommandError.
        """
        attempts = attempts or self._attempts
        for attempt in range(1, attempts + 1):
            wait_seconds = 0.1 * 2**attempt
            try:
                response = self._http.request(method, path, headers=headers, **content)
            except httpx.TransportError as error:
                cause = f"no answer from {self._http.base_url.netloc.decode()}: {error}"
            else:
                if response.status_code not in _RETRIED_STATUSES:
                    return response
                cause = _describe_failure(response)
                retry_after = response.headers.get("Retry-After", "")
                if retry_after.isdecimal():
                    wait_seconds = int(retry_after)
            if attempt < attempts:
                self.retries.append(cause)
                time.sleep(min(wait_seconds, _LONGEST_WAIT_SECONDS))
        raise CommandError(cause)


def _json_or_raise(response: httpx.Response) -> Any:
    """Return a successful response's JSON. Raise CommandError for any other response."""
    if response.is_success and "json" in response.headers.get("Content-Type", ""):
        return response.json()
    if response.status_code == 409:
        raise ConflictError(_describe_failure(response))
    if response.status_code == 404:
        raise NotFoundError(_describe_failure(response))
    raise CommandError(_describe_failure(response))


def _describe_failure(response: httpx.Response) -> str:
    """Return one line that names the request, its status and the service's explanation."""
    if response.headers.get("Content-Type") == "application/problem+json":
        cause = response.json().get("detail")
    else:
        cause = "is this a reBandit service?"
    return f"{response.request.method} {response.url.path} got {response.status_code}: {cause}"
