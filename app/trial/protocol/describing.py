"""A protocol for people: each setting in a sentence, and the part that blinded staff may see."""

from collections.abc import Iterator, Mapping
from typing import Any, get_args

from app.trial.protocol.declaring import Key, Topic, keys_of
from app.trial.protocol.protocol import Protocol
from app.trial.wording import plain

_OF_A_LEARNER = ("allocation", "fallback_probability")


def keys_by_topic() -> list[tuple[str, Key]]:
    return sorted(
        keys_of(Protocol).items(), key=lambda named: get_args(Topic).index(named[1].topic)
    )


def explained(protocol: Protocol) -> Iterator[tuple[str, str]]:
    """Pairs of a key and a sentence. The keys that this protocol does not use are left out."""
    for name, key in keys_by_topic():
        # What only a learning policy uses is told from the part that learns.
        own = protocol.part() if key.topic == "learning" or name in _OF_A_LEARNER else protocol
        value, matters = getattr(own, name), own.learns or key.topic != "learning"
        if matters and value is not None and key.used(own):
            said = key.words(own) if callable(key.words) else key.words.format(plain(value))
            yield from ((name, one) for one in ([said] if isinstance(said, str) else said) if one)


def open_to_the_blinded(keys: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: keys[name]
        for name, key in keys_of(Protocol).items()
        if not key.blinded and name in keys
    }
