"""Turning a file's bytes into text, whichever program saved it."""

import re
from typing import NamedTuple

from app.tabular.problems import BadTable, quoted

_WITH_BYTE_ORDER_MARK = ("utf-8-sig", "utf-16", "utf-32")
_WITHOUT_BYTE_ORDER_MARK = ("ascii", "utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
# A few names are too little text to tell code pages apart, so only this one is considered.
_CODE_PAGE = "cp1252"
_UTF8_MARK_IN_CODE_PAGE = "ï»¿"
_WESTERN_WORD = re.compile(r"(?=.*[A-Za-z])(?!.*[À-ÿ]{3})[\x00-\x7fÀ-ÖØ-öø-ÿŒœŠšŽž’]+")


class Decoded(NamedTuple):
    """A file's text, and whether its encoding is in doubt."""

    text: str  # with "\n" for every line end
    guessed: bool  # the file is not Unicode and no encoding was stated, so Windows-1252 was used


def decode(content: bytes, stated: str | None = None) -> Decoded:
    """Decode a file by its byte-order mark, or else in the `stated` or the detected encoding.

    A file that is not text, or is not valid in that encoding, is refused.
    """
    import chardet  # slow to load, and most commands read no file

    detected = chardet.detect(
        content,
        include_encodings=[*_WITH_BYTE_ORDER_MARK, *_WITHOUT_BYTE_ORDER_MARK, _CODE_PAGE],
        max_bytes=len(content) + 1,  # the only accent may be in the last row
        compat_names=False,
    )["encoding"]
    encoding = detected if detected in _WITH_BYTE_ORDER_MARK else stated or detected
    if encoding is None:
        raise BadTable("this does not look like a text file; if it is one, state its encoding")
    guessed = not stated and encoding == _CODE_PAGE
    try:
        # Another code page's bytes do no harm in a column that is never read.
        text = content.decode(encoding, "replace" if guessed else "strict")
    except LookupError:
        raise BadTable(f"encoding: {quoted(stated)} is not a known encoding") from None
    except ValueError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        cause = f"line {line} is not valid {encoding}; mend it, or state the file's encoding"
        raise BadTable(cause) from None
    if text.startswith(_UTF8_MARK_IN_CODE_PAGE):
        raise BadTable("the file is marked as UTF-8, but a part of it is not; save it as UTF-8")
    text = text.rstrip("\x00\x1a").replace("\ufeff", "")  # padding, and marks of joined files
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise BadTable(f"line {line} holds a NUL byte; if this is a text file, state its encoding")
    return Decoded(re.sub(r"\r{1,2}\n|\r", "\n", text), guessed)


def looks_western(text: str) -> bool:
    """Whether text that was read as Windows-1252 is believable. Other code pages give noise."""
    return all(word.isascii() or _WESTERN_WORD.fullmatch(word) for word in text.split())
