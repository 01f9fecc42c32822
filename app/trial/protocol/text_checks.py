"""Check that each text names what exists, and that every message that can be drawn has a text."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import count, product

from app.trial.protocol.factors import Factor
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.protocol.stages import Pathway
from app.trial.states.state_rules import Category
from app.trial.wording import plain

MESSAGE_KIND = "message"  # what `when` calls the draw of the key `messages`
_MOST_STEPS = 50_000  # of the search for a message without a text

Conditions = Mapping[str, str]


def check_texts(protocol: Protocol) -> None:
    """Raise ValueError for a `when` that names nothing, or for a message that no text fits."""
    _check_names(protocol)
    conditions = [text.when for text in protocol.texts.values()]
    steps = count()
    searched = []
    for pathway, keys in sending_places(protocol):
        choices = Choices(protocol, keys)
        if (keys.component, choices.factors) in searched:
            continue
        searched.append((keys.component, choices.factors))
        facts = {"component": keys.component} if keys.component else {}
        if (uncovered := _without_a_text(choices, conditions, facts, steps)) is not None:
            described = " and ".join(f"{name} is {value}" for name, value in uncovered.items())
            where = f" where {described}" if described else ""
            arm = f", in the arm {pathway}" if str(pathway) else ""
            raise ValueError(
                f"texts: there is none for a message{where}{arm}; add one, as "
                '[texts.NAME] with text = "…"'
            )


def sending_places(protocol: Protocol) -> Iterator[tuple[Pathway, ResolvedKeys]]:
    """Yield each pathway with the keys of each dispatched component that can send to it."""
    for pathway, component in product(protocol.pathways, protocol.dispatched):
        keys = protocol.keys_for(pathway, component)
        if keys.can_send:
            yield pathway, keys


def drawn_factors(keys: ResolvedKeys) -> dict[str, Factor]:
    """Return what is drawn about a message, by the names that `when` uses."""
    kinds = {MESSAGE_KIND: Factor.model_construct(shares=keys.messages)} if keys.messages else {}
    return keys.factors | kinds


class Choices:
    """The ways in which the messages of one pathway and one component can differ."""

    def __init__(self, protocol: Protocol, keys: ResolvedKeys) -> None:
        self.factors = drawn_factors(keys)
        self._fixed = {
            "time_of_day": protocol.schedule.only(keys.component).times_of_day,
            **({"component": [keys.component]} if keys.component else {}),
            **categories_of(protocol),
        }

    def needed_first(self, name: str, facts: Conditions) -> str:
        """Return the attribute on which a factor's shares depend, if it is open, or the name."""
        attributes = self.factors[name].shares_by if name in self.factors else ()
        return next((attribute for attribute in attributes if attribute not in facts), name)

    def values_of(self, name: str, facts: Conditions) -> list[str]:
        """Return the values that a name can take, given these others. It may have none here."""
        if name in self.factors:
            return list(self.factors[name].for_state(facts).normalised_shares)
        return self._fixed.get(name, [])

    def allow(self, when: Conditions) -> bool:
        """Whether each of a text's conditions can be met."""
        return all(value in self.values_of(name, when) for name, value in when.items())


def categories_of(protocol: Protocol) -> dict[str, list[str]]:
    """Return the values of each attribute that is a category."""
    rules = protocol.attributes.items()
    return {name: rule.values for name, rule in rules if isinstance(rule, Category)}


def _without_a_text(
    choices: Choices, conditions: Sequence[Conditions], facts: dict[str, str], steps: Iterator[int]
) -> dict[str, str] | None:
    """Extend the facts to a message that meets no text's conditions, or return None.

    It splits only on names that the remaining texts mention, since all combinations are too many.
    """
    if next(steps) > _MOST_STEPS:
        raise ValueError("texts: their `when` combine in too many ways to check; use fewer names")
    possible = [
        when
        for when in conditions
        if all(
            facts[name] == value if name in facts else choices.values_of(name, facts)
            for name, value in when.items()
        )
    ]
    if not possible:
        return facts
    unsettled = min(([name for name in when if name not in facts] for when in possible), key=len)
    if not unsettled:
        return None
    name = choices.needed_first(unsettled[0], facts)
    for value in choices.values_of(name, facts):
        if uncovered := _without_a_text(choices, possible, facts | {name: value}, steps):
            return uncovered
    return None


def _check_names(protocol: Protocol) -> None:
    """Raise ValueError unless each name in a `when` means one thing, which can have that value."""
    meanings = _meanings(protocol)
    for text_id, text in protocol.texts.items():
        for name, value in text.when.items():
            path = f"texts.{text_id}.when.{name}"
            if name not in meanings:
                raise ValueError(
                    f"{path}: it must be a factor, or an attribute with `values`; here a text can "
                    f"depend on {plain(list(meanings))}"
                )
            if len(meanings[name]) > 1:
                raise ValueError(f"{path}: it could be {' or '.join(meanings[name])}; rename one")
            [values] = meanings[name].values()
            if value not in values:
                raise ValueError(f"{path}: {value} is not among {plain(values)}")


def _meanings(protocol: Protocol) -> dict[str, dict[str, list[str]]]:
    """Return each name that a `when` may use, with the values of each thing that has that name."""
    meanings: dict[str, dict[str, list[str]]] = {}

    def add(name: str, meaning: str, values: Sequence[str]) -> None:
        known = meanings.setdefault(name, {}).setdefault(meaning, [])
        known += [value for value in values if value not in known]

    for pathway, component in product(protocol.pathways, protocol.dispatched):
        keys = protocol.keys_for(pathway, component)
        add("time_of_day", "the time of day", protocol.schedule.only(component).times_of_day)
        if component:
            add("component", "a dispatched component", [component])
        if keys.messages:
            add(MESSAGE_KIND, "the kind of `messages`", list(keys.messages))
        for name, factor in keys.factors.items():
            add(name, "a factor", list(factor.shares))
    for name, values in categories_of(protocol).items():
        add(name, "an attribute", values)
    return meanings
