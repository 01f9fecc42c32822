"""A protocol for people: each setting in a sentence, and the part that blinded staff may see."""

from collections.abc import Iterator, Mapping
from typing import Any, get_args

from app.trial.protocol.declaring import Key, Topic, keys_of
from app.trial.protocol.keys import Keys
from app.trial.protocol.protocol import Protocol
from app.trial.wording import plain

_OF_A_LEARNER = ("allocation", "fallback_probability")


def keys_by_topic() -> list[tuple[str, Key]]:
    return sorted(
        keys_of(Protocol).items(), key=lambda named: get_args(Topic).index(named[1].topic)
    )


def explained(protocol: Protocol) -> Iterator[tuple[str, str]]:
    """Pairs of a key and a sentence. The keys that this protocol does not use are left out."""
    learning_keys = protocol.keys_for()
    for name, key in keys_by_topic():
        # What only a learning policy uses is told from the arm and component that learn.
        is_a_learners = key.topic == "learning" or name in _OF_A_LEARNER
        keys = learning_keys if is_a_learners and name in Keys.model_fields else protocol
        value = getattr(keys, name)
        matters = learning_keys.learns or key.topic != "learning"
        if matters and value is not None and key.used(keys):
            words = key.words(keys) if callable(key.words) else key.words.format(plain(value))
            sentences = [words] if isinstance(words, str) else words
            yield from ((name, sentence) for sentence in sentences if sentence)


def open_to_the_blinded(keys: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: keys[name]
        for name, key in keys_of(Protocol).items()
        if not key.blinded and name in keys
    }
