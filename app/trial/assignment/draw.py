"""The seeded draw. It depends on no library version, request order or worker count."""

import hmac
from functools import lru_cache
from typing import NamedTuple

_SEED_BITS = 53  # exact in a JSON number and in a double


class Draw(NamedTuple):
    seed: int
    uniform: float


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


def uniform_for(study_seed: str, participant_id: str, index: int, label: str) -> float:
    """A further draw at that point."""
    return _draw(study_seed, f"{participant_id}:{index}:{label}").uniform


def _draw(study_seed: str, message: str) -> Draw:
    digest = keyed_hash(study_seed, message)
    seed = int.from_bytes(digest[:8], "big") >> (64 - _SEED_BITS)
    return Draw(seed, seed / 2**_SEED_BITS)
