"""Read phone numbers into E.164. No refusal or note repeats the number.

Each function imports `phonenumbers` itself, since most studies hold no number.
"""

import re
from decimal import Decimal
from typing import TYPE_CHECKING
from unicodedata import category, normalize

if TYPE_CHECKING:
    from phonenumbers import PhoneNumber

_WRITTEN = re.compile(r"\(?\+?[\d\s().\-\u2010-\u2015\u2212/]+")
_SCIENTIFIC = re.compile(r"\+?([1-9])(?:[.,]([0-9]+))?[eE]\+?([0-9]{1,2})")
_FORMATTED_AS_AMOUNT = re.compile(r"([0-9]{1,3}(?:,[0-9]{3}){2,}|[0-9]{7,})(?:[.,]0{1,2})?")
# A spreadsheet shows six digits of a long number, and a CSV file keeps only what is shown.
_ROUNDED_AND_WRITTEN_OUT = re.compile(r"[1-9][0-9]{5}0{5,}")
_AS_TEXT = "format the column as text, and enter the numbers again"


def read_international(text: str) -> str:
    """Return a number that is written with + and its country code, or raise a ValueError."""
    written = _checked_characters(text)
    if "+" not in written:
        raise ValueError("must begin with + and the country code")
    number = _parsed("+" + _digits(written))
    if number is None:
        raise ValueError("must have a known country code, and as many digits as numbers have there")
    return _e164(number)


def read_from_table(text: str, country: str | None) -> str:
    """Return a number as a spreadsheet has left it, or raise a ValueError if it is not certain.

    `country` is where the numbers without a + are from, if the user has said so.
    """
    written = _checked_characters(_without_number_format(text.removeprefix("'")))
    if "+" in written:
        return read_international(written)
    if written.startswith(("-", "\u2212")):
        raise ValueError(f"was taken for a subtraction by a spreadsheet; {_AS_TEXT}")
    if _ROUNDED_AND_WRITTEN_OUT.fullmatch(written):
        raise ValueError("seems rounded by a spreadsheet; if it is right, write it with its +")
    if country is None:
        raise ValueError(
            "has no + and country code, which a spreadsheet may have dropped; "
            "state the numbers' country with phone_country"
        )
    return _e164(_only_reading(_digits(written), country))


def read_country(text: str) -> str:
    """Return a country's code of two letters in capitals, or raise a ValueError."""
    import phonenumbers

    code = text.strip().upper().replace("UK", "GB")
    if code not in phonenumbers.SUPPORTED_REGIONS:
        raise ValueError("must be a country's code of two letters, such as US or GB")
    return code


def doubts_about(phone: str) -> list[str]:
    """Return a warning if a number in E.164 is unlikely to take texts.

    It is no refusal, since countries give out new ranges before the library knows them.
    """
    import phonenumbers

    kind = phonenumbers.number_type(phonenumbers.parse(phone))
    if kind == phonenumbers.PhoneNumberType.UNKNOWN:
        return ["The phone number is in no range that is known to be in use."]
    if kind == phonenumbers.PhoneNumberType.FIXED_LINE:
        return ["The phone number is a landline's, which may not take texts."]
    return []


def is_written_in(text: str, phone: str) -> bool:
    """Whether a text holds this number in E.164, with or without its country code."""
    import phonenumbers

    national = phonenumbers.national_significant_number(phonenumbers.parse(phone))
    return national in re.sub(r"[\s().\-/]", "", text)


def _without_number_format(text: str) -> str:
    """Undo what a spreadsheet does to a cell that it takes for a number, unless digits are lost."""
    if scientific := _SCIENTIFIC.fullmatch(text):
        first, decimals, exponent = scientific.groups("")
        if len(decimals) < int(exponent):
            raise ValueError(f"lost its last digits to a spreadsheet's E notation; {_AS_TEXT}")
        return f"{Decimal(f'{first}.{decimals}E{exponent}').normalize():f}"
    if amount := _FORMATTED_AS_AMOUNT.fullmatch(text):
        return amount[1].replace(",", "")
    return text


def _checked_characters(text: str) -> str:
    """Return the text without invisible marks, or refuse what is more than one plain number."""
    visible = "".join(mark for mark in normalize("NFKC", text) if category(mark) != "Cf").strip()
    if not _WRITTEN.fullmatch(visible):
        raise ValueError("must be one phone number, with no letters and no extension")
    return visible


def _only_reading(digits: str, country: str) -> "PhoneNumber":
    """Return the one number of the country that the digits can mean, or raise a ValueError."""
    import phonenumbers

    code = phonenumbers.country_code_for_region(country)
    if digits.startswith("0"):  # so no spreadsheet has taken it for a number
        national, with_plus = _parsed(digits, country), None
    else:
        national, with_plus = _parsed(f"+{code}{digits}"), _parsed(f"+{digits}")
    if national and with_plus and _is_valid(national) and _is_valid(with_plus):
        is_landline = phonenumbers.number_type(national) == phonenumbers.PhoneNumberType.FIXED_LINE
        if national != with_plus and (is_landline or with_plus.country_code == code):
            raise ValueError(
                f"could be a number of {country}, or another that has lost its +; "
                "write it with + and its country code"
            )
    # In a few countries a leading 0 belongs to the number itself.
    with_zero = _parsed(f"0{digits}", country)
    repaired = [
        number for number in (with_plus, with_zero) if number and number.country_code == code
    ]
    readings = [national, *repaired] if national else repaired
    if valid := next(filter(_is_valid, readings), None):
        return valid
    if len(set(map(_e164, readings))) == 1 and not (with_plus and _is_valid(with_plus)):
        return readings[0]
    raise ValueError(
        f"is no number of {country}; if it is from elsewhere, write it with + and its country code"
    )


def _parsed(text: str, country: str | None = None) -> "PhoneNumber | None":
    """Return the number, or None unless it has the length of a whole number of its country."""
    import phonenumbers

    try:
        number = phonenumbers.parse(text, country)
    except phonenumbers.NumberParseException:
        return None
    length = phonenumbers.is_possible_number_with_reason(number)
    return number if length == phonenumbers.ValidationResult.IS_POSSIBLE else None


def _is_valid(number: "PhoneNumber") -> bool:
    """Whether the number lies in a range that its country has given out."""
    import phonenumbers

    return phonenumbers.is_valid_number(number)


def _e164(number: "PhoneNumber") -> str:
    """Write a number as +, its country code and its digits."""
    import phonenumbers

    return phonenumbers.format_number(number, phonenumbers.PhoneNumberFormat.E164)


def _digits(text: str) -> str:
    """Return the digits of a text, from whatever script, in ASCII."""
    return "".join(str(int(digit)) for digit in re.findall(r"\d", text))
