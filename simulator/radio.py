"""A simulated phone's network. It can be off, and it can repeat or hold back requests."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import httpx

from app.cli.shared.terminal import CommandError
from simulator.client import ServiceClient


class Radio:
    is_simulated = True  # so the client waits for it, and a slow service changes no trial

    def __init__(self, service: ServiceClient, repeats: Callable[[], bool]) -> None:
        self._service, self._repeats = service, repeats
        self.is_on = True
        self.decision_seconds = 0.0  # of the last request for one; 0 if it was not sent
        self._stuck: list[tuple[str, dict[str, Any], Mapping[str, str]]] = []

    def request(
        self, method: str, url: str, *, json: Any, headers: Mapping[str, str], timeout: float
    ) -> httpx.Response:
        if is_decision := url.endswith("/decisions"):
            self.decision_seconds = 0.0
        if not self.is_on:
            self._stuck += [(url, json, headers)] * is_decision
            raise httpx.ConnectError("the phone is offline")
        began = time.perf_counter()
        response = self._service.request(method, url, headers, json=json)
        if is_decision:
            self.decision_seconds = time.perf_counter() - began
        if response.is_success and method == "POST" and self._repeats():
            again = self._service.request(method, url, headers, json=json)
            if again.json() != response.json():
                raise CommandError(f"POST {url} gave another answer when it was repeated")
        return response

    def let_through(self, arrives: Callable[[dict[str, Any]], bool]) -> None:
        """Of the requests for decisions that were made offline, these arrive after all."""
        for url, body, headers in self._stuck:
            if arrives(body):
                self._service.request("POST", url, headers, json=body)
        self._stuck.clear()
