"""Time zones as people type them: which names are read, and what to suggest for the rest."""

import re
from difflib import get_close_matches
from functools import cache, lru_cache
from zoneinfo import available_timezones

from tzlocal.windows_tz import win_tz

# By zone, what people call it, and its offset in winter. These are only ever suggested.
_NICKNAMES = {
    "America/New_York": "eastern et est edt -5",
    "America/Chicago": "central ct cst cdt -6",
    "America/Denver": "mountain mt mst mdt -7",
    "America/Los_Angeles": "pacific pt pst pdt -8",
    "America/Anchorage": "alaska akst akdt -9",
    "Pacific/Honolulu": "hawaii -10",
    "America/Halifax": "atlantic ast adt -4",
    "America/Sao_Paulo": "brt -3",
    "Europe/London": "uk british bst gmt +0",
    "Europe/Berlin": "cest +1",
    "Europe/Athens": "eest +2",
    "Africa/Nairobi": "eat +3",
    "Asia/Kolkata": "india ist +530",
    "Asia/Singapore": "sgt +8",
    "Asia/Tokyo": "jst +9",
    "Australia/Sydney": "aest aedt +10",
    "Pacific/Auckland": "nzst nzdt +12",
}
_BY_NICKNAME = {name: zone for zone, names in _NICKNAMES.items() for name in names.split()}
# Windows' list has these cities' former names, which some servers no longer know.
_RENAMED = {
    "Asia/Calcutta": "Asia/Kolkata",
    "Asia/Katmandu": "Asia/Kathmandu",
    "Asia/Rangoon": "Asia/Yangon",
    "Europe/Kiev": "Europe/Kyiv",
    "America/Godthab": "America/Nuuk",
    "America/Buenos_Aires": "America/Argentina/Buenos_Aires",
    "America/Indianapolis": "America/Indiana/Indianapolis",
}
_OFFSET = re.compile(r"(?:utc|gmt)?\s*([-+])\s*0?([0-9]{1,2}?)(?::?00|:?(30|45))?")
# In these names the sign is the opposite of the usual one.
_ETC_GMT = re.compile(r"Etc/GMT([-+])([1-9][0-9]?)")


@cache
def known_zones() -> frozenset[str]:
    """Return the names of all IANA time zones."""
    return frozenset(available_timezones() - {"Factory"})  # that one is only a placeholder


@cache
def _by_spelling() -> dict[str, str]:
    """Return the IANA zone for each normalised spelling of an IANA or a Windows name."""
    windows = {name: _RENAMED.get(zone, zone) for name, zone in win_tz.items() if "UTC" not in name}
    names = windows | {name: name for name in known_zones()}
    return {_normalised(name): zone for name, zone in names.items()}


def spell_time_zone(typed: str) -> str:
    """Return the IANA name for "america/new york" or "Eastern Standard Time".

    A name that is not recognised is returned as it is.
    """
    return _by_spelling().get(_normalised(typed), typed)


@lru_cache(maxsize=1_000)
def likely_zone(typed: str) -> str | None:
    """Guess which IANA zone was meant by an offset, a nickname, a city or a misspelling."""
    text = typed[:100].lower().replace("−", "-").strip()
    text = re.sub(r"^\((?:utc|gmt)[^)]*\)\s*", "", text)  # Windows puts "(UTC-05:00)" first
    if offset := _OFFSET.fullmatch(text):
        return _BY_NICKNAME.get("".join(offset.groups("")))
    spellings = _by_spelling()
    spelling = _normalised(text)
    cities = {name.rpartition("/")[2]: zone for name, zone in sorted(spellings.items())}
    by_nickname = _BY_NICKNAME.get(re.sub(r"(_(standard|daylight))?(_time.*)?$", "", spelling))
    by_city = cities.get(spelling.rpartition("/")[2])
    if exact := spellings.get(spelling) or by_nickname or by_city:
        return exact
    candidates = cities | spellings
    near = get_close_matches(spelling, candidates, n=1, cutoff=0.85)
    return candidates[near[0]] if near else None


def zone_notes(zone: str) -> list[str]:
    """Return a warning if this IANA name seldom means what the person who typed it thinks."""
    if zone in ("EST", "MST", "GMT"):
        return [
            f"The time zone {zone} has no summer time, so it is an hour off in summer where the "
            f"clocks change. {_BY_NICKNAME[zone.lower()]} follows them."
        ]
    if match := _ETC_GMT.fullmatch(zone):
        side = "behind" if match[1] == "+" else "ahead of"
        return [f"The time zone {zone} is {match[2]} hours {side} UTC, with no summer time."]
    return []


def _normalised(name: str) -> str:
    """Write a zone's name in lower case, with underscores for spaces and none around a slash."""
    return "_".join(re.sub(r"\s*/\s*", "/", name.lower()).split())
