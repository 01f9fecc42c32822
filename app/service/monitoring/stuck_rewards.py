"""Find whose reward stays at one value, where that would hardly happen to the others by chance."""

from collections import Counter
from collections.abc import Sequence

from app.store.monitoring.measures import DailyRewards

_CHANCE = 1e-4
_FEWEST_VARYING = 2


def stuck(everyone: Sequence[DailyRewards], day_count: int) -> dict[str, float]:
    """Return, by participant, the one value of their last `day_count` days with a reward.

    Only those are listed for whom that is too unlikely, going by the people whose rewards vary. A
    day at one value is taken to be no rarer than one in the number of values that the others have.
    So a yes/no reward must be constant for 14 days, and a count of steps for 4.
    """
    latest = [
        DailyRewards(participant_id, lows[-day_count:], highs[-day_count:])
        for participant_id, lows, highs in everyone
    ]
    varying = [person for person in latest if min(person.lows) < max(person.highs)]
    constant = [person for person in latest if min(person.lows) == max(person.highs)]
    constant = [person for person in constant if len(person.lows) == day_count]
    if len(varying) < max(len(constant), _FEWEST_VARYING):
        return {}
    days = [day for person in varying for day in zip(person.lows, person.highs, strict=True)]
    days_at_value = Counter(low for low, high in days if low == high)
    least_chance = 1 / len({value for day in days for value in day})
    return {
        participant_id: lows[0]
        for participant_id, lows, _ in constant
        if max(days_at_value[lows[0]] / len(days), least_chance) ** day_count < _CHANCE
    }
