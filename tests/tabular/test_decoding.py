import random

import pytest

from app.tabular.decoding import decode
from app.tabular.problems import BadTable
from app.tabular.reader import read_table

WESTERN = ["José", "Müller", "€", "Zoë", "Søren", "Åsa", "Núñez", "O’Brien", "Šimon", "Strauß", "É"]
NOT_WESTERN = ["Иван", "李明", "Łukasz", "محمد", "Νίκος", "Nguyễn", "😀"]
UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le"]


def small_roster(seed, names):
    """Return a roster of 1 to 40 rows, in which none, one or many of the ids are from `names`."""
    rng = random.Random(seed)
    height = rng.choice([1, 1, 1, 2, 3, 10, 40])
    rows = [[f"p{n}", f"2027-01-{rng.randint(1, 28):02}", "Europe/Paris"] for n in range(height)]
    for _ in range(rng.choice([0, 1, 1, 1, height])):
        rng.choice(rows)[0] = rng.choice(names)
    width = rng.randint(1, 3)
    separator = rng.choice(",;\t")
    lines = [separator.join(row[:width]) for row in [["name", "start_date", "timezone"], *rows]]
    return "\n".join(lines) + rng.choice(["\n", ""])


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
def test_small_rosters_read_back_and_only_a_code_page_is_a_guess(encoding):
    is_code_page = encoding == "cp1252"
    for seed in range(300):
        text = small_roster(seed, WESTERN if is_code_page else WESTERN + NOT_WESTERN)
        content = text.replace("\n", "\r\n" if seed % 2 else "\n").encode(encoding)

        assert decode(content) == (text, is_code_page and not text.isascii()), seed


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_lone_accent_in_the_last_row_of_a_long_file_is_read(encoding):
    text = "id\n" + "p1\n" * 200_000 + "José\n"

    assert decode(text.encode(encoding)).text == text


def test_a_guessed_code_page_is_noted():
    table = read_table("id\nJosé\n".encode("cp1252"), ["id"])

    assert table.exact_texts("id") == ["José"]
    assert "state the encoding" in table.notes[0]


def test_a_byte_order_mark_overrules_the_stated_encoding():
    assert decode("id\nJosé".encode("utf-16"), "cp1251").text == "id\nJosé"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        pytest.param("id\n山田太郎\n", "utf-16-le", id="its bytes are valid UTF-8 too"),
        pytest.param("id\nJosé\n\x1a", "cp1252", id="short, with a control character"),
        pytest.param("p1\n" * 90_000 + "José", "cp1252", id="like long UTF-8 that was cut off"),
    ],
)
def test_what_cannot_be_detected_is_refused_until_the_encoding_is_stated(text, encoding):
    with pytest.raises(BadTable, match=r"state .* encoding"):
        decode(text.encode(encoding))
    assert decode(text.encode(encoding), encoding).text == text.rstrip("\x1a")


def test_a_file_that_belies_its_utf8_mark_is_refused():
    with pytest.raises(BadTable, match="marked as UTF-8"):
        decode("id\n".encode("utf-8-sig") + "José\n".encode("cp1252"))
