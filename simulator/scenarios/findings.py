"""What the scenarios show, in sentences for a reader who is no statistician."""

import math
from collections.abc import Iterator, Mapping

from app.trial.assignment.outlook import first_day_warnings
from app.trial.wording import share
from simulator.scenarios.groups import WEEK_DAYS, Group
from simulator.scenarios.rehearsal import Rehearsal
from simulator.scenarios.summaries import Mean, Row, Summary
from simulator.scenarios.worlds import HARMFUL, HOPED_FOR, NO_EFFECT

_USUAL_POWER = 0.8
_FEWEST_TRIALS = 20  # with fewer, shares of trials are too rough to be judged
_OFTEN_CAPPED = 0.2  # a limit that blocks this share of a component's points is pointed out


def findings(rehearsal: Rehearsal, summaries: Mapping[str, Summary]) -> dict[str, list[str]]:
    """Return the main findings, by the question that they answer."""
    hoped_for = summaries[HOPED_FOR]
    return {
        "Before you rely on this": list(_cautions(rehearsal)),
        "How many messages does a person get?": [
            *_burden(rehearsal, summaries),
            *_crowding(hoped_for),
        ],
        "How many questions does a person get?": list(_questions(hoped_for)),
        "What happens if messages do harm?": list(_harm(rehearsal, summaries[HARMFUL])),
        "What do people gain if messages work as hoped?": list(_gain(rehearsal, hoped_for)),
        "Would the trial find that out?": list(_detection(rehearsal, summaries)),
    }


def with_error(mean: Mean | None, sign: str = "", multiple: float = 1) -> str:
    """Write a multiple of a mean and of its margin, to the digits that the margin leaves."""
    if mean is None:
        return "–"
    if not (mean.value or mean.margin):
        return "0"
    value = multiple * mean.value
    margin = multiple * (mean.margin or 0.0)
    # Two digits of the margin, but no more than four of the value.
    decimals = max(1 - math.floor(math.log10(max(margin, abs(value) / 100))), 0)
    written = f"{value:{sign}z,.{decimals}f}".replace("-", "−")
    return written if mean.margin is None else f"{written}\xa0±\xa0{margin:,.{decimals}f}"


def _about(place: str, sentence: str) -> str:
    """Begin a sentence with the arm or the component that it is about, or else with a capital."""
    return f"{place}: {sentence}" if place else sentence[0].upper() + sentence[1:]


def _place(row: Row) -> str:
    """Return the names of a row's arm and component, or "" in a design that has neither."""
    return row.label if row.group.arm or row.component else ""


def _gets_messages(row: Row) -> bool:
    """Whether the row is a first arm's, in which anyone had a message."""
    return not row.group.stage and bool(row.messages and row.messages.most)


def _week(rehearsal: Rehearsal, group: Group) -> str:
    """Return "week", or what stands for one where the group has fewer days."""
    days = group.days_in_a_week(rehearsal.protocol)
    return "week" if days == WEEK_DAYS else f"{days}-day period"


def _cautions(rehearsal: Rehearsal) -> Iterator[str]:
    """Warn of too few trials, of a design that was cut short, and of a start at a bound."""
    if (trials := len(rehearsal.seeds)) < _FEWEST_TRIALS:
        yield (
            f"With only {trials} of each world's trials, the figures are rough, and even their "
            "errors are uncertain. Play 100 or more before a board reads this."
        )
    if rehearsal.protocol.days != rehearsal.written_days:
        yield (
            f"The protocol has {rehearsal.written_days} days, but {rehearsal.protocol.days} were "
            "played. Any stage or first point after the last of them was moved to that day."
        )
    yield from first_day_warnings(rehearsal.protocol)


def _burden(rehearsal: Rehearsal, summaries: Mapping[str, Summary]) -> Iterator[str]:
    """Say what a usual week and a heavy week bring, in each group."""
    for group, hoped_for in summaries[HOPED_FOR].all_messages.items():
        weeks = list(filter(None, (summary.all_messages[group] for summary in summaries.values())))
        place = group.label if group.arm else ""
        week = _week(rehearsal, group)
        if hoped_for is None:
            yield _about(place, "nobody was drawn into it in the hoped-for world.")
        elif most := max(messages.most for messages in weeks):
            heavy = max(messages.percentile_95 for messages in weeks)
            yield _about(
                place,
                f"a usual {week} brings {hoped_for.median} if messages work as hoped. In every "
                f"world, 19 {week}s in 20 bring {heavy} or fewer. The most in one was {most}.",
            )
        else:
            yield _about(place, "none.")


def _questions(summary: Summary) -> Iterator[str]:
    """Say how many questions a week brings, in each group."""
    for group, questions in summary.questions.items():
        place = group.label if group.arm else ""
        asked = f"a week brings {questions}, with or without messages, and in every world."
        yield _about(place, asked if questions.most else "none.")


def _crowding(summary: Summary) -> Iterator[str]:
    """Point out each component whose points the limits often block."""
    for row in summary.rows:
        if not row.group.stage and row.capped and row.capped.value >= _OFTEN_CAPPED:
            yield _about(
                _place(row),
                f"the rules on earlier messages, such as a daily limit, leave out "
                f"{share(row.capped.value)} of its chances to send, if messages work as hoped.",
            )


def _harm(rehearsal: Rehearsal, summary: Summary) -> Iterator[str]:
    """Say how soon each learner backs off, and what the harm costs meanwhile."""
    for row in filter(_gets_messages, summary.rows):
        assert row.messages, "it gets some"
        yield _about(
            _place(row),
            f"{_course(row)}. A usual {_week(rehearsal, row.group)} brings {row.messages.median}. "
            f"The mean outcome is {_compared(rehearsal, row)}.",
        )


def _course(row: Row) -> str:
    """Say what becomes of the chance of a message."""
    backing_off = row.backing_off
    if backing_off is None:
        return "its probability is not learned, so it does not back off by itself"
    low = f"{share(backing_off.threshold)} or less"
    if not backing_off.median_day:
        return f"in most trials, the chance of a message does not stay down at {low}"
    if backing_off.starts_low:
        return (
            f"the chance of a message starts at {low} before anything is learned. In the typical "
            f"trial it stays there from day {backing_off.median_day}"
        )
    return (
        f"the chance of a message is down to {low} by day {backing_off.median_day} in the "
        "typical trial"
    )


def _gain(rehearsal: Rehearsal, summary: Summary) -> Iterator[str]:
    """Say what each group gains, and where learning is no better than a coin."""
    for row in filter(_gets_messages, summary.rows):
        sentence = _about(_place(row), f"the mean outcome is {_compared(rehearsal, row)}.")
        gain = row.against_a_coin
        if row.backing_off and gain and gain.margin is not None and gain.value <= gain.margin:
            verdict = "worse than" if gain.value < -gain.margin else "not clearly better than"
            sentence += f" So here learning is {verdict} a coin."
        yield sentence


def _compared(rehearsal: Rehearsal, row: Row) -> str:
    """Describe a row's outcome against sending nothing and against a coin, with its units."""
    per_unit = rehearsal.percentage_points_per_unit(row.component)

    def gain(mean: Mean | None) -> str:
        if mean and not (mean.value or mean.margin):
            return "unchanged in these trials"
        return with_error(mean, "+", per_unit or 1) + (" percentage points" if per_unit else "")

    level = ""
    if row.outcome and not per_unit:
        level = f"about {with_error(Mean(row.outcome.value, None))}: "
    return (
        f"{level}{gain(row.against_nothing)} against sending nothing, and "
        f"{gain(row.against_a_coin)} against a coin"
    )


def _detection(rehearsal: Rehearsal, summaries: Mapping[str, Summary]) -> Iterator[str]:
    """Give each test's power and type I error, and say where either falls short."""
    tests = zip(summaries[HOPED_FOR].tests, summaries[NO_EFFECT].tests, strict=True)
    for with_effect, without_effect in tests:
        power = with_effect.significant
        error = without_effect.significant
        sentence = (
            f"{with_effect.label} is found in {power} of the trials if messages work as hoped, "
            f"and by chance in {error} if they do nothing."
        )
        if len(rehearsal.seeds) >= _FEWEST_TRIALS:
            if power.value < _USUAL_POWER:
                verb = "is" if power.interval[1] < _USUAL_POWER else "may be"
                sentence += f" That power {verb} below the usual {share(_USUAL_POWER)}."
            if error.interval[0] > rehearsal.alpha:
                planned = 100 * rehearsal.alpha
                sentence += f" That suggests more false findings than the planned {planned:g}%."
        yield sentence
