"""The tables of a study in which the service keeps the time: its times, texts and question."""

import re
import unicodedata
from collections.abc import Iterator
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from app.trial.fields import WHOLE, Input
from app.trial.keywords import KEYWORDS, bare, keyword_of, normalised
from app.trial.protocol.declaring import Name, Number, key
from app.trial.schedule.windows import DAY_MINUTES, tidied, windows_in
from app.trial.wording import plain

PLACEHOLDER = "{name}"
LONGEST_TEXT = 1_600  # all that an SMS can hold
LONGEST_NAME = 100
MOST_TEXTS = 500
USUAL_EXPIRY_MINUTES = 30.0

KEYWORD_EFFECTS = {
    "opt_out": "a reply of it opts the person out",
    "opt_in": "a reply of it opts the person in again",
    "help": "a reply of it asks for help",
}


def _without_nulls(table: object) -> object:
    """Drop the entries of an unchecked table that are null, as an amendment removes them."""
    if not isinstance(table, dict):
        return {} if table is None else table
    return {name: value for name, value in table.items() if value is not None}


def _checked_template(written: str) -> str:
    """Return a text with plain line ends, or refuse it if it could not be sent as it is."""
    template = written.replace("\r\n", "\n").strip()
    without_name = template.replace(PLACEHOLDER, "")
    if unknown := re.search(r"\{[^{}]{0,40}\}|[{}]", without_name):
        raise ValueError(f"{unknown[0]!r} is no placeholder; the only one is {PLACEHOLDER}")
    if not without_name.strip(" \n,.:;!?"):
        raise ValueError("must not be blank, even for someone whose name is not known")
    for character in template.replace("\n", ""):
        if unicodedata.category(character) in ("Cc", "Cs"):
            raise ValueError(f"must not hold the control character U+{ord(character):04X}")
    names = template.count(PLACEHOLDER)
    length = len(without_name.encode("utf-16-le")) // 2 + names * LONGEST_NAME
    if length > LONGEST_TEXT:
        with_name = f", with {LONGEST_NAME} kept for a name" if names else ""
        raise ValueError(
            f"is too long: it has {length:,} characters{with_name}, and a text message holds "
            f"{LONGEST_TEXT:,}"
        )
    return template


NULL_REMOVES = BeforeValidator(_without_nulls)
Template = Annotated[
    str,
    Field(json_schema_extra={"contentMediaType": "text/plain"}),  # so a form gives it several lines
    AfterValidator(_checked_template),
]
_Times = Annotated[
    dict[Name, Annotated[str, BeforeValidator(tidied)]], Field(max_length=24), NULL_REMOVES
]
_Answer = Annotated[str, Field(min_length=1, max_length=48)]
_Answers = Annotated[dict[_Answer, Number], Field(max_length=100), NULL_REMOVES]
_Words = Annotated[
    list[_Answer],
    Field(max_length=50),
    BeforeValidator(lambda words: [] if words is None else words),
]
_Wordings = Annotated[dict[Name, Template], Field(max_length=50), NULL_REMOVES]


class Dispatch(Input):
    """When the service itself makes the decision points."""

    times: _Times = key(
        ...,
        "`{time of day = time}`: in the participant's zone, `09:00`, or a minute that is drawn "
        "from `18:00-20:00` or from `08:30, 12:30`",
        amendable=True,
    )

    def over(self, inherited: "Dispatch | None") -> "Dispatch":
        """Return these times, with the inherited ones for the other times of day."""
        return Dispatch.model_construct(times=(inherited.times if inherited else {}) | self.times)

    def __str__(self) -> str:
        return "; ".join(f"{name} {_times_in_words(when)}" for name, when in self.times.items())


def _times_in_words(written: str) -> str:
    """Say "at 09:00", or "at a time drawn from 18:00-20:00"."""
    is_drawn = sum(map(len, windows_in(written))) > 1
    return f"at a time drawn from {written}" if is_drawn else f"at {written}"


class Text(Input):
    """One message's wording, and the decisions that it fits."""

    text: Template = key(..., "what is sent; `{name}` is the participant's name", amendable=True)
    when: Annotated[dict[Name, Name], Field(max_length=16), NULL_REMOVES] = key(
        dict,
        "`{name = value}`: a factor's level, an attribute's value, the `message`'s kind, the "
        "`component` or the `time_of_day`",
        amendable=True,
    )


class Question(Input):
    """What is asked after each point, with or without a message. The answer is the reward."""

    text: Template = key(..., "what is asked; `{name}` is the participant's name", amendable=True)
    text_by: Annotated[dict[Name, _Wordings], Field(max_length=1), NULL_REMOVES] = key(
        dict,
        "`{attribute = {value = text}}`: the wording for people with that value, as in another "
        "language",
        amendable=True,
    )
    answers: _Answers = key(
        dict,
        "`{reply = reward}`: the replies that count, in any letter case or spacing",
        amendable="new ones",
    )
    number: bool = key(False, "true takes a number in the reward's range, in place of `answers`")
    after_minutes: Annotated[int, Field(ge=0, le=7 * DAY_MINUTES), WHOLE] = key(
        60, "how long after the point it is asked"
    )
    open_minutes: Annotated[int, Field(ge=1, le=7 * DAY_MINUTES), WHOLE] = key(
        180, "how long a reply then counts as its answer"
    )
    unanswered: Number | None = key(None, "the reward without an answer; left out, it is missing")

    @model_validator(mode="after")
    def _check_answers(self) -> Self:
        """Refuse a question that cannot be answered, or whose answers could be misread."""
        if self.number == bool(self.answers):
            raise ValueError("give either `answers` or number = true")
        spellings: dict[str, str] = {}
        bare_spellings: dict[str, str] = {}
        for answer in self.answers:
            if not (normalised(answer) and answer.isprintable()):
                raise ValueError("answers: each must be printable, and not blank")
            if keyword := keyword_of(bare(answer)):
                raise ValueError(
                    f"answers: “{answer}” is a reserved word: {KEYWORD_EFFECTS[keyword]}. Use "
                    'another, such as "1" or "Y"'
                )
            same = spellings.setdefault(normalised(answer), answer)
            if same != answer:
                raise ValueError(f"answers: “{same}” and “{answer}” differ only in case or spacing")
            alike = bare_spellings.setdefault(bare(answer), answer)
            if self.answers[alike] != self.answers[answer]:
                raise ValueError(
                    f"answers: “{alike}” and “{answer}” differ only in accents or punctuation, "
                    "which people leave out, so they cannot have different rewards"
                )
        return self

    def words(self) -> Iterator[str]:
        """Yield the sentences that describe the question for staff."""
        yield (
            f"A question is asked {self.after_minutes} minutes after each point, with or without "
            f"a message, and is open for {self.open_minutes} minutes."
        )
        answers = ", ".join(f"“{reply}” is {plain(value)}" for reply, value in self.answers.items())
        unanswered = "missing" if self.unanswered is None else plain(self.unanswered)
        yield (
            f"The answer is the reward: {answers or 'any number in its range'}. Without an "
            f"answer, the reward is {unanswered}."
        )


class Keywords(Input):
    """Further replies that opt out and in, beside STOP and START, as in another language."""

    opt_out: _Words = key(list, "the replies that also opt out, such as `PARAR`", amendable=True)
    opt_in: _Words = key(list, "the replies that also opt in again", amendable=True)

    @model_validator(mode="after")
    def _check_words(self) -> Self:
        """Refuse a word that could be a number, or that has another meaning too."""
        for meaning, words in (("opt_out", self.opt_out), ("opt_in", self.opt_in)):
            for word in words:
                if not (word.isprintable() and any(map(str.isalpha, word))):
                    raise ValueError(f"{meaning}: each must be printable, and have a letter")
                for other in (keyword_of(bare(word)), keyword_of(word, self)):
                    if other and other != meaning:
                        raise ValueError(f"{meaning}: “{word}” is taken: {KEYWORD_EFFECTS[other]}")
        return self

    def words(self) -> Iterator[str]:
        """Yield the sentences that describe these words for staff."""
        if self.opt_out:
            yield f"These replies also opt the person out: {plain(self.opt_out)}."
        if self.opt_in:
            yield f"These replies also opt the person in again: {plain(self.opt_in)}."


def keywords_in_words() -> str:
    """Tell staff what the reserved words do."""
    opt_out, opt_in, for_help = (
        f"{', '.join(words[:-1])} or {words[-1]}" for words in KEYWORDS.values()
    )
    return (
        f"A reply of {opt_out} opts the person out of all texts, and {opt_in} opts them in again. "
        f"{for_help}, and any other reply that answers no open question, goes to the staff's inbox."
    )
