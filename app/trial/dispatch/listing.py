"""A protocol's texts and questions, as staff review them."""

from typing import NamedTuple

from app.trial.dispatch import segments
from app.trial.dispatch.texts import render
from app.trial.protocol.dispatch_tables import PLACEHOLDER
from app.trial.protocol.protocol import Protocol
from app.trial.wording import words

_LONG_NAME = 30  # letters


class Wording(NamedTuple):
    """One text, or one wording of a question."""

    id: str | None  # of a text; a question has none
    audience: str  # who gets it, in words
    template: str

    @property
    def segments(self) -> int:
        """How many SMS segments it takes, with a short name."""
        return self._segments_with(1)

    @property
    def longest_name(self) -> int | None:
        """The most letters that a name may have before a segment is added, unless that is many."""
        if PLACEHOLDER not in self.template:
            return None
        fewest = self.segments
        lengths = range(1, _LONG_NAME)
        return next(
            (length for length in lengths if self._segments_with(length + 1) > fewest), None
        )

    @property
    def outside_gsm(self) -> list[str]:
        """The characters because of which a segment holds 70, and not 160."""
        return segments.outside_gsm(self.template)

    def _segments_with(self, letters: int) -> int:
        """Count its segments for someone whose name has so many letters."""
        return segments.count(render(self.template, "x" * letters))


def listed_texts(protocol: Protocol) -> list[Wording]:
    """Return each text, with the messages that it fits."""
    return [
        Wording(text_id, _in_words(text.when) or "any message", text.text)
        for text_id, text in protocol.texts.items()
    ]


def listed_questions(protocol: Protocol) -> list[Wording]:
    """Return each wording of each component's question. They are the same in every arm."""
    wordings = []
    for component in protocol.dispatched:
        if not (question := protocol.keys_for(None, component).question):
            continue
        place = {"component": component} if component else {}
        usual = dict(place)
        for attribute, by_value in question.text_by.items():
            usual[attribute] = "any other"
            wordings += [
                Wording(None, _in_words(place | {attribute: value}), template)
                for value, template in by_value.items()
            ]
        wordings.append(Wording(None, _in_words(usual) or "everyone", question.text))
    return wordings


def _in_words(when: dict[str, str]) -> str:
    """Write conditions as "theme: social, language: en"."""
    return ", ".join(f"{words(name)}: {value}" for name, value in when.items())
