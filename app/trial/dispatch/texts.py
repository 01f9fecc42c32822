"""Which text a message gets, and how it reads for one person."""

import re
from collections.abc import Iterable, Mapping

from app.trial.assignment.draw import uniform_for
from app.trial.assignment.levels import MESSAGE_KIND_FACTOR
from app.trial.protocol.dispatch_tables import PLACEHOLDER
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.text_checks import MESSAGE_KIND
from app.trial.schedule.points import Point

_NAME = re.escape(PLACEHOLDER)
_OPENING_NAME = re.compile(rf"(^|[.!?] +|[¡¿]){_NAME}(?:[,，、:;.!?]+ *| +|$)(.?)", re.MULTILINE)
_OTHER_NAME = re.compile(rf"[,，、]? *{_NAME}")


def choose_text(
    protocol: Protocol,
    seed: str,
    participant_id: str,
    point: Point,
    levels: Mapping[str, str],
    attributes: Mapping[str, float | str | None],
    used: Iterable[str],
) -> str:
    """Draw the id of a message's text, among those that fit and have not had their turn.

    `levels` is by factor, with the kind of `messages` under "message". `used` has the ids of the
    person's earlier texts, oldest first. LookupError if no text fits, which a checked protocol
    rules out for anyone whose attributes are known.
    """
    facts: dict[str, object] = {"component": point.component, "time_of_day": point.time_of_day}
    facts |= attributes_in_force(protocol, attributes)
    for name, level in levels.items():
        facts[MESSAGE_KIND if name == MESSAGE_KIND_FACTOR else name] = level
    fitting = {name for name, text in protocol.texts.items() if text.when.items() <= facts.items()}
    if not fitting:
        raise LookupError("no text fits this message")
    candidates = sorted(_next_in_turn(fitting, used))
    uniform = uniform_for(seed, participant_id, point.index, "text")
    return candidates[int(uniform * len(candidates))]


def attributes_in_force(
    protocol: Protocol, attributes: Mapping[str, float | str | None]
) -> dict[str, float | str | None]:
    """Return a person's attributes, with the protocol's defaults for those that are not given."""
    return {name: rule.as_used(attributes.get(name)) for name, rule in protocol.attributes.items()}


def _next_in_turn(fitting: set[str], used: Iterable[str]) -> set[str]:
    """Return the texts that this round has left. A new round does not begin with the last one."""
    left = set(fitting)
    last = None
    for last in filter(fitting.__contains__, used):
        left = left - {last} or set(fitting)
    return left - {last} or left


def render(template: str, name: str | None) -> str:
    """Put a person's name into a text. The name is only ever text, whatever it holds.

    Without a name, "Time for a walk, {name}?" gives "Time for a walk?".
    """
    if name:
        return template.replace(PLACEHOLDER, name)
    opened = _OPENING_NAME.sub(lambda found: found[1] + found[2].upper(), template)
    return _OTHER_NAME.sub("", opened).strip()
