"""Whose reward stays at one value, where that would hardly happen to the others by chance."""

from collections import Counter
from collections.abc import Sequence

from app.store.monitoring.measures import DailyRewards

_CHANCE = 1e-4
_FEWEST_VARYING = 2


def stuck(everyone: Sequence[DailyRewards], day_count: int) -> dict[str, float]:
    """By participant, the one value of their last `day_count` days with a reward.

    A day is taken to be no rarer than one in the number of values that the others have. So a
    yes/no reward must be constant for 14 days, and a count of steps for 4.
    """
    latest = [
        DailyRewards(who, lows[-day_count:], highs[-day_count:]) for who, lows, highs in everyone
    ]
    varying = [one for one in latest if min(one.lows) < max(one.highs)]
    constant = [one for one in latest if min(one.lows) == max(one.highs)]
    constant = [one for one in constant if len(one.lows) == day_count]
    if len(varying) < max(len(constant), _FEWEST_VARYING):
        return {}
    days = [day for one in varying for day in zip(one.lows, one.highs, strict=True)]
    whole_days = Counter(low for low, high in days if low == high)
    rarest = 1 / len({value for day in days for value in day})
    return {
        who: lows[0]
        for who, lows, _ in constant
        if max(whole_days[lows[0]] / len(days), rarest) ** day_count < _CHANCE
    }
