"""The methods' sentences on the decision points, their outcomes and their context."""

from collections.abc import Collection, Iterator

from app.service.manuscript.prose import counted, every, listed, named, number, quoted
from app.trial.protocol.dispatch_tables import Question
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.schedule.windows import windows_in
from app.trial.states.design import Range
from app.trial.states.state_rules import Category, RecentMessages, RecentRewards, SuppliedState
from app.trial.wording import words

_MIWAVES_REWARD = (
    "The proximal outcome (the reward) was engagement up to the next point: 3 if the survey was "
    "finished and its activity question answered yes, 2 if it was finished otherwise, 1 if the app "
    "was used without finishing it, and 0 if neither."
)
_MIWAVES_STATES = {
    "engaged": "1 if the last three rewards averaged 2 or more",
    "evening": "1 at the evening point",
    "no_cannabis": "1 if the latest survey was finished and reported no cannabis use",
}


def point_sentences(
    protocol: Protocol, component: str | None, is_binary: bool, import_windows: Collection[int]
) -> Iterator[str]:
    """Yield the sentences on when a component had points, and on what was measured after each."""
    keys = protocol.keys_for(None, component)
    points = protocol.components[component] if component else protocol
    days = " ".join(_days_with_points(keys))
    if points.triggered:
        events = counted(keys.max_points_per_day, "point")
        yield f"Events triggered the decision points{days and ' '}{days}, up to {events} a day."
    else:
        count = len(points.times_of_day)
        times = listed(_time_of_day(keys, name) for name in points.times_of_day)
        each_day = "" if keys.weekdays or keys.every_days > 1 else " a day"
        yield (
            f"There {'was' if count == 1 else 'were'} {counted(count, 'decision point')}{each_day} "
            f"({times}){days and ' '}{days}."
        )
    if keys.dispatch:
        yield "The service made these points itself, in each participant's time zone."
    if component and (leader := protocol.components[component].only_after):
        yield (
            f"A point was available only if the latest point of {named('component', [leader])} "
            "had had a message."
        )
    if protocol.design == "miwaves":
        yield _MIWAVES_REWARD
    elif is_binary and (keys.reward.min, keys.reward.max) == (0, 1):
        yield "The proximal outcome (the reward) was binary, and recorded as 0 or 1."
    else:
        yield f"The proximal outcome (the reward) was on a scale {from_to(keys.reward)}."
    if keys.question:
        yield from _question_sentences(keys.question)
    if import_windows:
        windows = listed((counted(minutes, "minute") for minutes in sorted(import_windows)), "or")
        yield (
            "Where a reward was imported from a file of timed measurements, it was the sum over "
            f"the {windows} from its point."
        )
    if keys.outcomes:
        each = (f"{quoted(name)} ({from_to(limits)})" for name, limits in keys.outcomes.items())
        yield f"The service also recorded {listed(each)}, which no model learned from."


def context_sentences(protocol: Protocol) -> Iterator[str]:
    """Yield the sentences that define the states, from which models' terms are made."""
    states = [f"{quoted(name)} ({words(_meaning_of(protocol, name))})" for name in protocol.state]
    if states:
        yield f"The context recorded at a decision point was {listed(states)}."
    if protocol.out_of_range == "clip":
        yield "A value outside its range counted as the nearest bound."


def from_to(limits: Range) -> str:
    """Write "from 0 to 10"."""
    return f"from {number(limits.min)} to {number(limits.max)}"


def _time_of_day(keys: ResolvedKeys, name: str) -> str:
    """Name a time of day, with its time on the clock if the service keeps it."""
    if not (keys.dispatch and (times := keys.dispatch.times.get(name))):
        return words(name)
    is_drawn = sum(map(len, windows_in(times))) > 1
    return f"{words(name)} at {'a time drawn from ' * is_drawn}{times.replace('-', '–')}"


def _days_with_points(keys: ResolvedKeys) -> Iterator[str]:
    """Yield the phrases that say which days had points, unless all did."""
    if keys.weekdays:
        yield f"on {listed(f'{day.capitalize()}s' for day in keys.weekdays)}"
    if keys.every_days > 1:
        rhythm = f"{every(keys.every_days)} from day {keys.first_day}"
        yield f"that fell {rhythm}" if keys.weekdays else rhythm
    elif keys.first_day > 1:
        yield f"from day {keys.first_day}"


def _question_sentences(question: Question) -> Iterator[str]:
    """Yield the sentences on the question whose answer is the reward, without its wording."""
    delay = counted(question.after_minutes, "minute") if question.after_minutes else "immediately"
    yield (
        f"It was the reply to a question that was sent {delay} after each point, with or without a "
        f"message, and could be answered for {counted(question.open_minutes, 'minute')}."
    )
    unanswered = "missing" if question.unanswered is None else number(question.unanswered)
    yield f"An unanswered question counted as {unanswered}."


def _meaning_of(protocol: Protocol, name: str) -> str:
    """Say what values a state has, and where they come from."""
    rule = protocol.state[name]
    if protocol.design == "miwaves" and name in _MIWAVES_STATES:
        return _MIWAVES_STATES[name]
    if isinstance(rule, RecentRewards | RecentMessages):
        return _recent(rule)
    if not isinstance(rule, SuppliedState):
        return rule.meaning()
    return f"{rule if isinstance(rule, Category) else from_to(rule)}, {rule.meaning()}"


def _recent(rule: RecentRewards | RecentMessages) -> str:
    """Describe a state that averages a participant's latest rewards or messages."""
    window = "previous " + ("point" if rule.window == 1 else counted(rule.window, "point"))
    if rule.component:
        window += f" of {named('component', [rule.component])}"
    if rule.decay != 1:
        window += f", each weighted {number(rule.decay)} times as much as the next"
    if rule.scale != 1:
        window += f", divided by {number(rule.scale)}"
    if isinstance(rule, RecentMessages):
        return f"the rate of messages at the {window}"
    return f"the mean reward at the {window}; {number(rule.default)} if no reward was recorded"
