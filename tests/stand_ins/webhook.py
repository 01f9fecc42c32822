"""A study's own receiver of webhooks.

with WebhookReceiver() as receiver:
    receiver.connect(study)
    receiver.then(refuse(503), HANG)
    ...
    assert [body["data"]["text"] for body in receiver.messages] == [...]
"""

import hmac
import json
import time
from base64 import b64decode, b64encode
from typing import NamedTuple

from tests.harness import expect
from tests.stand_ins.server import StandIn

TOLERANCE_SECONDS = 300


class Post(NamedTuple):
    id: str | None
    body: dict
    headers: dict
    content: bytes
    taken: bool

    def is_signed_with(self, secret):
        """By the standard's own words, and not by the package that signed it."""
        signed = f"{self.id}.{self.headers['webhook-timestamp']}.".encode() + self.content
        digest = hmac.digest(b64decode(secret.removeprefix("whsec_")), signed, "sha256")
        is_fresh = abs(time.time() - int(self.headers["webhook-timestamp"])) < TOLERANCE_SECONDS
        signatures = self.headers["webhook-signature"].split()
        return is_fresh and f"v1,{b64encode(digest).decode()}" in signatures


class WebhookReceiver(StandIn):
    def __init__(self):
        super().__init__()
        self.secret = None  # once it is set, a request that it did not sign fails the test
        self.posts = []  # every attempt

    def connect(self, study):
        """Become the study's channel."""
        saved = expect(study.post("/channel", {"kind": "webhook", "url": self.url}), 200)
        self.secret = saved["secret"]

    @property
    def messages(self):
        """The bodies that a receiver acts on: one for each id that it took."""
        return list({post.id: post.body for post in list(self.posts) if post.taken}.values())

    def take(self, request, body, behaviour):
        headers = {name.lower(): value for name, value in request.headers.items()}
        post = Post(headers.get("webhook-id"), json.loads(body), headers, body, behaviour.takes)
        if self.secret and not (post.id and post.is_signed_with(self.secret)):
            self.faults.append(f"the signature of {post.id} is wrong")
        self.posts.append(post)
        return behaviour.status or 200, {}
