"""A protocol for people: each setting in a sentence, and the part that blinded staff may see."""

from collections.abc import Collection, Iterator, Mapping
from itertools import product, starmap
from typing import Any, NamedTuple, get_args

from app.trial.protocol.declaring import Key, Topic, keys_of
from app.trial.protocol.keys import Keys, is_for_learning
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.stages import Pathway
from app.trial.protocol.state_columns import KeysWithColumns
from app.trial.wording import filled


def keys_by_topic() -> list[tuple[str, Key]]:
    """Return each key's name and declaration, in the order in which staff read of them."""
    return sorted(
        keys_of(Protocol).items(), key=lambda named: get_args(Topic).index(named[1].topic)
    )


class Place(NamedTuple):
    """A pathway and a component. The component is None in a study that has none."""

    pathway: Pathway
    component: str | None

    @property
    def arm(self) -> str | None:
        """The pathway's first arm, or None in a study that has none."""
        return self.pathway.arm


def keys_by_place(protocol: Protocol) -> dict[Place, Protocol]:
    """Return the protocol as it is in each pathway and component, with the overrides merged in."""
    places = starmap(Place, product(protocol.pathways, protocol.components or [None]))
    return {
        place: protocol.replaced(
            **{name: getattr(protocol.keys_for(*place), name) for name in Keys.model_fields},
            components={
                name: component
                for name, component in protocol.components.items()
                if name == place.component
            },
            learning_component=place.component,
        )
        for place in places
    }


def is_used(name: str, keys: KeysWithColumns) -> bool:
    """Whether a key has a value that has an effect, given these other keys."""
    return getattr(keys, name) is not None and bool(keys_of(Protocol)[name].used(keys))


def explained(protocol: Protocol) -> Iterator[tuple[str, str]]:
    """Yield (key, sentence) pairs that describe a protocol, without the keys it does not use.

    A sentence that holds only in some arms or components says in which.
    """
    learners = [keys for keys in protocol.learners if keys.learns]
    # What a stage's arm changes is said with that stage.
    views = {
        place: view for place, view in keys_by_place(protocol).items() if not place.pathway.stages
    }
    for name, key in keys_by_topic():
        if key.topic == "learning" and not learners:
            continue
        if is_for_learning(name):
            by_learner = {Place(Pathway(), keys.component): keys for keys in learners}
            sentences = _sentences_by_place(name, by_learner)
        elif key.in_arm or key.in_component:
            sentences = _sentences_by_place(name, views)
        else:
            sentences = _sentences(name, protocol)
        yield from ((name, sentence) for sentence in sentences)


def _sentences_by_place(name: str, views: Mapping[Place, KeysWithColumns]) -> list[str]:
    """Return the sentences about one key, each with the places in which it holds."""
    holds_in: dict[str, list[Place]] = {}
    for place, view in views.items():
        for sentence in _sentences(name, view):
            holds_in.setdefault(sentence, []).append(place)
    return [_qualified(sentence, places, list(views)) for sentence, places in holds_in.items()]


def _sentences(name: str, keys: KeysWithColumns) -> list[str]:
    """Return the sentences that describe one key's value; none if it has no effect."""
    if not is_used(name, keys):
        return []
    words = keys_of(Protocol)[name].words
    described = words(keys) if callable(words) else filled(words, getattr(keys, name))
    return list(filter(None, [described] if isinstance(described, str) else described))


def _qualified(sentence: str, places: list[Place], everywhere: list[Place]) -> str:
    """Begin a sentence with the arms and components in which it holds, unless that is all."""
    if places == everywhere:
        return sentence
    arms = dict.fromkeys(place.arm for place in places)
    components = dict.fromkeys(place.component for place in places)
    if len(places) == len(arms) * len(components):
        scopes = []
        if any(place.arm not in arms for place in everywhere):
            scopes.append(_listed("arm", arms))
        if any(place.component not in components for place in everywhere):
            scopes.append(_listed("component", components))
        scope = ", for ".join(scopes)
    else:
        scope = "; in ".join(
            f"{_listed('arm', [arm])}, for "
            + _listed("component", [place.component for place in places if place.arm == arm])
            for arm in arms
        )
    return f"In {scope}: {sentence[0].lower()}{sentence[1:]}"


def _listed(kind: str, names: Collection[str | None]) -> str:
    """Write "the arm “a”", or "the arms “a”, “b”"."""
    return f"the {kind}{'s' * (len(names) > 1)} " + ", ".join(f"“{name}”" for name in names)


def open_to_the_blinded(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of a protocol's keys that blinded staff may see."""
    return {
        name: keys[name]
        for name, key in keys_of(Protocol).items()
        if not key.blinded and name in keys
    }
