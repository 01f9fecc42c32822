"""A protocol for people: each setting in a sentence, and the part that blinded staff may see."""

from collections.abc import Iterator, Mapping
from typing import Any, get_args

from app.trial.protocol.declaring import Key, Topic, keys_of
from app.trial.protocol.keys import Keys
from app.trial.protocol.protocol import Protocol
from app.trial.wording import plain

# The keys outside the topic "learning" that only a learning policy reads.
_OTHER_LEARNING_KEYS = ("allocation", "fallback_probability")


def keys_by_topic() -> list[tuple[str, Key]]:
    """Return each key's name and declaration, in the order in which staff read of them."""
    return sorted(
        keys_of(Protocol).items(), key=lambda named: get_args(Topic).index(named[1].topic)
    )


def explained(protocol: Protocol) -> Iterator[tuple[str, str]]:
    """Yield (key, sentence) pairs that describe a protocol, without the keys it does not use."""
    learning_keys = protocol.keys_for()
    for name, key in keys_by_topic():
        # What only a learning policy uses is told from the arm and component that learn.
        is_for_learning = key.topic == "learning" or name in _OTHER_LEARNING_KEYS
        keys = learning_keys if is_for_learning and name in Keys.model_fields else protocol
        value = getattr(keys, name)
        matters = learning_keys.learns or key.topic != "learning"
        if matters and value is not None and key.used(keys):
            words = key.words(keys) if callable(key.words) else key.words.format(plain(value))
            sentences = [words] if isinstance(words, str) else words
            yield from ((name, sentence) for sentence in sentences if sentence)


def open_to_the_blinded(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of a protocol's keys that blinded staff may see."""
    return {
        name: keys[name]
        for name, key in keys_of(Protocol).items()
        if not key.blinded and name in keys
    }
