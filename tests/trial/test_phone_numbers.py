"""Numbers as people and spreadsheets write them. All are from the ranges kept for fiction."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.trial.participants.phone_numbers import doubts_about, read_from_table, read_international

US, GB, AU = "+12025550143", "+447700900123", "+61491570156"


@pytest.mark.parametrize(
    ("written", "country", "meant"),
    [
        ("+1 (202) 555-0143", None, US),
        ("'+1 202 555 0143", None, US),
        ("\u202a+1\u00a0202\u2011555\u20110143\u202c", None, US),
        ("(+44) (0)7700 900123", "US", GB),
        ("(202) 555-0143", "US", US),
        ("202.555.0143", "US", US),
        ("12025550143", "US", US),
        ("2025550143.0", "US", US),
        ("12,025,550,143", "US", US),
        ("1.2025550143E+10", "US", US),
        ("011 61 491 570 156", "US", AU),
        ("07700 900123", "GB", GB),
        ("7700900123", "GB", GB),
        ("447700900123", "GB", GB),
        ("0061491570156", "GB", AU),
        ("491570156", "AU", AU),
        ("61491570156", "AU", AU),
    ],
)
def test_a_number_is_read_as_it_was_meant(written, country, meant):
    assert read_from_table(written, country) == meant


@pytest.mark.parametrize(
    ("written", "country", "cause"),
    [
        ("12025550143", None, "phone_country"),
        ("07700 900123", None, "phone_country"),
        ("1.20256E+10", "US", "lost its last digits"),
        ("4,477E+11", "GB", "lost its last digits"),
        ("12025600000", "US", "seems rounded"),
        ("-899", "US", "subtraction"),
        ("555-0143", "US", "no number of US"),
        ("61491570156", "US", "no number of US"),
        ("492214710000", "DE", "could be a number of DE, or another"),
        ("202-555-0143 x12", "US", "no extension"),
        ("202-555-0143; 202-555-0144", "US", "one phone number"),
        ("+1 202 555 0143 / 0144", "US", "as many digits"),
        ("+1 202 555 O143", "US", "no letters"),
    ],
)
def test_a_number_that_is_not_certain_is_refused_with_its_cause_and_unquoted(
    written, country, cause
):
    with pytest.raises(ValueError, match=cause) as refused:
        read_from_table(written, country)

    assert not re.search("[0-9]", str(refused.value))


def test_a_landline_and_an_unused_range_get_a_warning():
    assert doubts_about(US) == []
    assert "landline" in doubts_about("+442079460123")[0]
    assert "no range" in doubts_about(GB)[0]


@given(st.text("0123456789+ ().,-Ee٣x", max_size=20), st.sampled_from([None, "US", "GB", "IT"]))
def test_whatever_is_read_is_in_e164_and_reads_as_itself(written, country):
    try:
        phone = read_from_table(written, country)
    except ValueError as error:
        assert not re.search("[0-9]", str(error))  # noqa: PT017
    else:
        assert re.fullmatch(r"\+[1-9][0-9]+", phone)
        assert read_international(phone) == phone
