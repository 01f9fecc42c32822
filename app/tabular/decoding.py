"""Turning a file's bytes into text, whichever program saved it."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import IO, NamedTuple

from app.tabular.problems import BadTable, quoted

_WITH_BYTE_ORDER_MARK = ("utf-8-sig", "utf-16", "utf-32")
_WITHOUT_BYTE_ORDER_MARK = ("ascii", "utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
# A few names are too little text to tell code pages apart, so only this one is considered.
_CODE_PAGE = "cp1252"
_PIECE_BYTES = 256 * 1024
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
    encoding, guessed = _encoding_of(content, stated)
    try:
        # Another code page's bytes do no harm in a column that is never read.
        text = content.decode(encoding, "replace" if guessed else "strict")
    except LookupError:
        raise _unknown(stated) from None
    except ValueError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise _not_valid(line, encoding) from None
    if text.startswith(_UTF8_MARK_IN_CODE_PAGE):
        raise BadTable("the file is marked as UTF-8, but a part of it is not; save it as UTF-8")
    text = text.rstrip("\x00\x1a").replace("\ufeff", "")  # padding, and marks of joined files
    if "\x00" in text:
        raise _has_nul(text.count("\n", 0, text.index("\x00")) + 1)
    return Decoded(re.sub(r"\r{1,2}\n|\r", "\n", text), guessed)


class LongText:
    """A file's text that is too long to hold. Its beginning tells its encoding."""

    def __init__(self, file: IO[bytes], stated: str | None = None) -> None:
        self._file = file
        file.seek(0)
        encoding, self.guessed = _encoding_of(file.read(_PIECE_BYTES), stated)
        self._encoding = "utf-8" if encoding == "ascii" else encoding  # an accent may follow
        try:
            " ".encode(self._encoding)
        except (LookupError, ValueError):
            raise _unknown(stated) from None

    def pieces(self) -> Iterator[str]:
        """Yield the text from its start, as `decode` would give it. Several can read at once."""
        errors = "replace" if self.guessed else "strict"
        characters = codecs.getincrementaldecoder(self._encoding)(errors)
        decoder = io.IncrementalNewlineDecoder(characters, translate=True)
        position = 0
        line = 1
        is_last = False
        while not is_last:
            self._file.seek(position)
            content = self._file.read(_PIECE_BYTES)
            position += len(content)
            is_last = len(content) < _PIECE_BYTES
            try:
                text = decoder.decode(content, is_last).replace("\ufeff", "")
            except ValueError as error:
                line += content.count(b"\n", 0, getattr(error, "start", 0))
                raise _not_valid(line, self._encoding) from None
            text = text.rstrip("\x00\x1a") if is_last else text
            if "\x00" in text:
                raise _has_nul(line + text.count("\n", 0, text.index("\x00")))
            line += text.count("\n")
            yield text


def looks_western(text: str) -> bool:
    """Whether text that was read as Windows-1252 is believable. Other code pages give noise."""
    return all(word.isascii() or _WESTERN_WORD.fullmatch(word) for word in text.split())


def _encoding_of(content: bytes, stated: str | None) -> tuple[str, bool]:
    """Return the encoding in which to read these bytes, and whether that is only a guess."""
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
    return encoding, not stated and encoding == _CODE_PAGE


def _unknown(stated: str | None) -> BadTable:
    """Return the refusal of an encoding that does not exist."""
    return BadTable(f"encoding: {quoted(stated)} is not a known encoding")


def _not_valid(line: int, encoding: str) -> BadTable:
    """Return the refusal of a line that cannot be decoded."""
    return BadTable(f"line {line} is not valid {encoding}; mend it, or state the file's encoding")


def _has_nul(line: int) -> BadTable:
    """Return the refusal of a line that holds a NUL byte."""
    return BadTable(f"line {line} holds a NUL byte; if this is a text file, state its encoding")
