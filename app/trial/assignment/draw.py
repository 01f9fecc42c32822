"""The seeded draw. It depends on no library version, request order or worker count."""

import hmac
import math
from bisect import bisect_right
from collections.abc import Mapping
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

_SEED_BITS = 53  # exact in a JSON number and in a double


class Draw(NamedTuple):
    seed: int
    uniform: float


class Message(NamedTuple):
    """The fields are named as they are stored."""

    message: str | None = None
    message_probability: float | None = None  # given that a message is sent
    message_draw: float | None = None


def keyed_hash(study_seed: str, message: str) -> bytes:
    """HMAC-SHA256."""
    state = _keyed(study_seed).copy()
    state.update(message.encode())
    return state.digest()


@lru_cache(maxsize=256)
def _keyed(study_seed: str) -> hmac.HMAC:
    return hmac.new(study_seed.encode(), digestmod="sha256")  # keying takes most of the time


def draw_for(study_seed: str, participant_id: str, index: int) -> Draw:
    return _draw(study_seed, f"{participant_id}:{index}")


def message_for(
    study_seed: str,
    participant_id: str,
    index: int,
    action: int,
    factors: Mapping[str, Mapping[str, float]],
) -> Message:
    """A second draw picks the kind, if the protocol has kinds and a message is to be sent."""
    if not (action and (shares := factors.get("message"))):
        return Message()
    uniform = _draw(study_seed, f"{participant_id}:{index}:message").uniform
    total = math.fsum(shares.values())
    chances = {kind: share / total for kind, share in shares.items()}
    bounds = list(accumulate(chances.values()))[:-1]  # the last kind takes whatever is left
    kind = list(chances)[bisect_right(bounds, uniform)]
    return Message(kind, chances[kind], uniform)


def _draw(study_seed: str, message: str) -> Draw:
    digest = keyed_hash(study_seed, message)
    seed = int.from_bytes(digest[:8], "big") >> (64 - _SEED_BITS)
    return Draw(seed, seed / 2**_SEED_BITS)
