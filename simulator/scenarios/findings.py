"""What the scenarios show, in sentences for a reader who is no statistician."""

import math
from collections.abc import Iterator, Mapping

from app.trial.wording import share
from simulator.scenarios.summaries import Mean, Row, Summary, Test
from simulator.scenarios.worlds import HARMFUL, HOPED_FOR, NO_EFFECT, TITLES

_USUAL_POWER = 0.8


def findings(summaries: Mapping[str, Summary], alpha: float) -> dict[str, list[str]]:
    """Return the main findings, by the question that they answer."""
    return {
        "How many messages does a person get?": list(_burden(summaries)),
        "How many questions does a person get?": list(_questions(summaries[HOPED_FOR])),
        "What happens if messages do harm?": list(_harm(summaries[HARMFUL])),
        "What do people gain if messages work as hoped?": list(_gain(summaries[HOPED_FOR])),
        "Would the trial find that out?": list(_detection(summaries, alpha)),
    }


def with_error(mean: Mean | None, sign: str = "") -> str:
    """Write a mean and its margin to the digits that the margin leaves meaningful."""
    if mean is None:
        return "–"
    if not (mean.value or mean.margin):
        return "0"
    # Two digits of the margin, but no more than four of the value.
    scale = max(mean.margin or 0.0, abs(mean.value) / 100)
    decimals = max(1 - math.floor(math.log10(scale)), 0)
    value = f"{mean.value:{sign}z,.{decimals}f}".replace("-", "−")
    return value if mean.margin is None else f"{value}\xa0±\xa0{mean.margin:,.{decimals}f}"


def _place(row: Row) -> str:
    """Return the words with which a sentence about this row begins."""
    return f"{row.label}: " if row.group.arm or row.component else ""


def _sentence(place: str, rest: str) -> str:
    """Join a sentence to its place. Without one, it begins with a capital."""
    return place + rest if place else rest[0].upper() + rest[1:]


def _gets_messages(row: Row) -> bool:
    """Whether the row is a first arm's, in which anyone had a message."""
    return not row.group.stage and bool(row.messages and row.messages.most)


def _burden(summaries: Mapping[str, Summary]) -> Iterator[str]:
    """Say what a usual week and a heavy week bring, in each group."""
    for group, hoped_for in summaries[HOPED_FOR].all_messages.items():
        weeks = [week for summary in summaries.values() if (week := summary.all_messages[group])]
        place = f"{group.label}: " if group.arm else ""
        if hoped_for is None:
            yield _sentence(place, "nobody was drawn into it in the hoped-for world.")
        elif most := max(week.most for week in weeks):
            yield _sentence(
                place,
                f"a usual week brings {hoped_for.median} if messages work as hoped. In every "
                f"world, 19 weeks in 20 bring {max(week.percentile_95 for week in weeks)} or "
                f"fewer. The most that anyone got in a week was {most}.",
            )
        else:
            yield _sentence(place, "none.")


def _questions(summary: Summary) -> Iterator[str]:
    """Say how many questions a week brings, in each group."""
    for group, questions in summary.questions.items():
        place = f"{group.label}: " if group.arm else ""
        asked = f"a week brings {questions}, with or without messages, and in every world."
        yield _sentence(place, asked if questions.most else "none.")


def _harm(summary: Summary) -> Iterator[str]:
    """Say how soon each learner backs off, and what the harm costs meanwhile."""
    for row in filter(_gets_messages, summary.rows):
        backing_off = row.backing_off
        if backing_off is None:
            course = "its probability is not learned, so it does not back off by itself"
        elif backing_off.median_day:
            course = (
                f"the chance of a message is down to {share(backing_off.threshold)} or less by day "
                f"{backing_off.median_day} in the typical trial"
            )
        else:
            course = (
                "in most trials, the chance of a message does not stay down at "
                f"{share(backing_off.threshold)} or less"
            )
        usual_week = f"A usual week brings {row.messages.median}. " if row.messages else ""
        yield _sentence(_place(row), f"{course}. {usual_week}The mean outcome is {_compared(row)}.")


def _gain(summary: Summary) -> Iterator[str]:
    """Say what each group gains, and where learning is no better than a coin."""
    for row in filter(_gets_messages, summary.rows):
        sentence = _sentence(_place(row), f"the mean outcome is {_compared(row)}.")
        gain = row.against_a_coin
        if row.backing_off and gain and gain.margin is not None and gain.value <= gain.margin:
            verdict = "worse than" if gain.value < -gain.margin else "not clearly better than"
            sentence += f" So here learning is {verdict} a coin."
        yield sentence


def _compared(row: Row) -> str:
    """Describe a row's outcome against sending nothing, and against a coin."""
    return (
        f"{with_error(row.against_nothing, '+')} against sending nothing, and "
        f"{with_error(row.against_a_coin, '+')} against a coin"
    )


def _detection(summaries: Mapping[str, Summary], alpha: float) -> Iterator[str]:
    """Give each test's power and type I error, and say where either falls short."""
    tests: zip[tuple[Test, Test]] = zip(
        summaries[HOPED_FOR].tests, summaries[NO_EFFECT].tests, strict=True
    )
    for with_effect, without_effect in tests:
        power = with_effect.significant
        error = without_effect.significant
        sentence = (
            f"{with_effect.label} is found in {power} of the trials under "
            f"{TITLES[HOPED_FOR].lower()}, and by chance in {error} where there is none."
        )
        if power.interval[1] < _USUAL_POWER:
            sentence += f" That power is below the usual {share(_USUAL_POWER)}."
        if error.interval[0] > alpha:
            sentence += f" That is more false findings than the planned {100 * alpha:g}%."
        yield sentence
