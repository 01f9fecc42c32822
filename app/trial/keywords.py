"""The words that phone networks reserve, and the form in which replies are compared."""

import re
import unicodedata
from typing import Literal

Keyword = Literal["opt_out", "opt_in", "help"]

# Twilio acts on these by itself, so they mean the same on every channel.
KEYWORDS: dict[Keyword, tuple[str, ...]] = {
    "opt_out": ("STOP", "STOPALL", "UNSUBSCRIBE", "CANCEL", "END", "QUIT", "REVOKE", "OPTOUT"),
    "opt_in": ("START", "UNSTOP", "YES"),
    "help": ("HELP", "INFO"),
}


def normalised(reply: str) -> str:
    """Write a reply in lower case, with ASCII digits, and with a space only between two digits."""
    characters = (
        str(unicodedata.decimal(character, character))
        for character in unicodedata.normalize("NFC", reply.casefold())
        if unicodedata.category(character) != "Cf"  # invisible marks, which keyboards add
    )
    return re.sub(r"(?<![0-9.]) | (?![0-9.])", "", " ".join("".join(characters).split()))


def keyword_of(text: str) -> Keyword | None:
    """Return what a reply asks for if it is a reserved word and nothing else, or else None.

    "Stop!" and "opt-out" count too, since a missed opt-out is the worse mistake.
    """
    word = normalised(text).upper()
    if "".join(filter(str.isalnum, word)) in KEYWORDS["opt_out"]:
        return "opt_out"
    return next((keyword for keyword, words in KEYWORDS.items() if word in words), None)
