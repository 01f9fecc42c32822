"""How many SMS segments a text takes. Networks send, and charge, by the segment."""

# The alphabet of GSM 03.38. Its extension's characters take two places each.
_BASIC = frozenset(
    "@£$¥èéùìòÇ\nØø\rÅåΔ_ΦΓΛΩΠΨΣΘΞÆæßÉ !\"#¤%&'()*+,-./0123456789:;<=>?"
    "¡ABCDEFGHIJKLMNOPQRSTUVWXYZÄÖÑÜ§¿abcdefghijklmnopqrstuvwxyzäöñüà"
)
_EXTENDED = frozenset("\f^{}\\[~]|€")
# The places in a lone segment, and in each of several, where a header takes some to join them.
_GSM_7_PLACES = (160, 153)
_UCS_2_PLACES = (70, 67)


def outside_gsm(text: str) -> list[str]:
    """Return the characters that make a text need UCS-2, each once."""
    return [c for c in dict.fromkeys(text) if c not in _BASIC and c not in _EXTENDED]


def count(text: str) -> int:
    """Count a text's segments, in GSM-7 if that has all its characters and otherwise in UCS-2."""
    if outside_gsm(text):
        alone, joined = _UCS_2_PLACES
        widths = [2 if ord(character) > 0xFFFF else 1 for character in text]
    else:
        alone, joined = _GSM_7_PLACES
        widths = [2 if character in _EXTENDED else 1 for character in text]
    if sum(widths) <= alone:
        return 1
    segments, filled = 1, 0
    for width in widths:
        if filled + width > joined:  # a character is never split between two segments
            segments += 1
            filled = 0
        filled += width
    return segments
