"""A simulated phone's network. It can be off, and it can repeat or hold back requests."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import httpx

from app.cli.shared.terminal import CommandError
from simulator.client import ServiceClient


class _HeldRequest(NamedTuple):
    """A request for a decision that was made while the network was off."""

    url: str
    body: dict[str, Any]
    headers: Mapping[str, str]


class PhoneNetwork:
    """The HTTP transport that a simulated phone gives to the real Python client."""

    is_simulated = True  # so the client waits for each answer, and a slow service changes no trial

    def __init__(self, service: ServiceClient, should_repeat: Callable[[], bool]) -> None:
        """Start online. `should_repeat` says, after each successful POST, whether to resend it."""
        self._service = service
        self._should_repeat = should_repeat
        self.is_on = True
        self.decision_seconds = 0.0  # the last decision request's latency; 0 if it was not sent
        self._held: list[_HeldRequest] = []

    def request(
        self, method: str, url: str, *, json: Any, headers: Mapping[str, str], timeout: float
    ) -> httpx.Response:
        """Send a request, perhaps twice, and check that a repeat gets the same answer.

        While the network is off, raise a connection error, and hold back a request for a decision.
        """
        is_decision = url.endswith("/decisions")
        if is_decision:
            self.decision_seconds = 0.0
        if not self.is_on:
            if is_decision:
                self._held.append(_HeldRequest(url, json, headers))
            raise httpx.ConnectError("the phone is offline")
        began = time.perf_counter()
        response = self._service.request(method, url, headers, json=json)
        if is_decision:
            self.decision_seconds = time.perf_counter() - began
        if response.is_success and method == "POST" and self._should_repeat():
            repeated = self._service.request(method, url, headers, json=json)
            if repeated.json() != response.json():
                raise CommandError(f"POST {url} gave another answer when it was repeated")
        return response

    def deliver_held_requests(self, should_arrive: Callable[[dict[str, Any]], bool]) -> None:
        """Send the held requests whose body passes `should_arrive`, and drop the rest."""
        for url, body, headers in self._held:
            if should_arrive(body):
                self._service.request("POST", url, headers, json=body)
        self._held.clear()
