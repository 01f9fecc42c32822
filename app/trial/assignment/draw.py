"""The seeded draw. It depends on no library version, request order or worker count."""

import hmac
from functools import lru_cache
from typing import NamedTuple

_SEED_BITS = 53  # exact in a JSON number and in a double


class Draw(NamedTuple):
    """One random number, as a whole number and as a fraction."""

    seed: int  # below 2**53
    uniform: float  # the seed over 2**53, so from 0 up to but not including 1


def keyed_hash(study_seed: str, message: str) -> bytes:
    """Return the HMAC-SHA256 of a message, with the study's seed as the key."""
    state = _keyed_hmac(study_seed).copy()
    state.update(message.encode())
    return state.digest()


@lru_cache(maxsize=256)
def _keyed_hmac(study_seed: str) -> hmac.HMAC:
    """Return an HMAC that has its key and no message yet. It is shared, so copy it before use."""
    return hmac.new(study_seed.encode(), digestmod="sha256")  # keying takes most of the time


def draw_for(study_seed: str, participant_id: str, index: int) -> Draw:
    """Return the draw that decides whether a participant gets a message at the point `index`."""
    return _draw(study_seed, f"{participant_id}:{index}")


def uniform_for(study_seed: str, participant_id: str, index: int, label: str) -> float:
    """Return a further uniform draw at a point. Each label gives an independent one."""
    return _draw(study_seed, f"{participant_id}:{index}:{label}").uniform


def _draw(study_seed: str, message: str) -> Draw:
    """Make a draw from the first 53 bits of the message's keyed hash."""
    digest = keyed_hash(study_seed, message)
    seed = int.from_bytes(digest[:8], "big") >> (64 - _SEED_BITS)
    return Draw(seed, seed / 2**_SEED_BITS)
