"""The words that phone networks reserve, and the form in which replies are compared."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Literal, Protocol

Keyword = Literal["opt_out", "opt_in", "help"]

# Twilio acts on these by itself, so they mean the same on every channel.
KEYWORDS: dict[Keyword, tuple[str, ...]] = {
    "opt_out": ("STOP", "STOPALL", "UNSUBSCRIBE", "CANCEL", "END", "QUIT", "REVOKE", "OPTOUT"),
    "opt_in": ("START", "UNSTOP", "YES"),
    "help": ("HELP", "INFO"),
}
# Neither has a question mark or a sign, and a point before a digit stays: each changes the meaning.
_OPENING = " ¡\"'“”„‘’«»([「"
_CLOSING = " .,;:!…\"'“”‘’«»)]」。！।۔"
_ACCENTS = re.compile("[\u0300-\u036f]")  # not the marks that are vowels in other scripts


class FurtherWords(Protocol):
    """A study's own words for opting out and in."""

    @property
    def opt_out(self) -> Sequence[str]:
        """The words that opt someone out."""

    @property
    def opt_in(self) -> Sequence[str]:
        """The words that opt them in again."""


def normalised(reply: str) -> str:
    """Write a reply in lower case, with ASCII digits, and with a space only between two digits."""
    characters = (
        str(unicodedata.decimal(character, character))
        for character in unicodedata.normalize("NFC", reply.casefold())
        if unicodedata.category(character) != "Cf"  # invisible marks, which keyboards add
    )
    return re.sub(r"(?<![0-9.]) | (?![0-9.])", "", " ".join("".join(characters).split()))


def bare(reply: str) -> str:
    """Write a reply as `normalised` does, and without accents or the punctuation around it."""
    spelling = normalised(reply)
    inner = spelling.lstrip(_OPENING).rstrip(_CLOSING)
    if not any(map(str.isalnum, inner)):  # a smiley is all punctuation
        return spelling
    return unicodedata.normalize("NFC", _ACCENTS.sub("", unicodedata.normalize("NFD", inner)))


def keyword_of(text: str, further: FurtherWords | None = None) -> Keyword | None:
    """Return what a reply asks for if it is only a reserved word or a further one, or else None.

    "Stop!" and "opt-out" count too, since a missed opt-out is the worse mistake.
    """
    opt_out, opt_in = (further.opt_out, further.opt_in) if further else ((), ())
    if _letters(text) in map(_letters, (*KEYWORDS["opt_out"], *opt_out)):
        return "opt_out"
    if bare(text) in map(bare, opt_in):
        return "opt_in"
    word = normalised(text).upper()
    return next((keyword for keyword, words in KEYWORDS.items() if word in words), None)


def _letters(reply: str) -> str:
    """Return only a reply's letters and digits."""
    return "".join(filter(str.isalnum, bare(reply)))
