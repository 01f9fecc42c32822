"""The participants' characteristics at baseline, by arm. CONSORT advises against testing them."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from decimal import ROUND_HALF_UP, Decimal
from itertools import product

import numpy as np
from pydantic import Field

from app.analysis.people_file import PREFIX
from app.service.answers import Answer
from app.service.manuscript.people import People, Value
from app.service.manuscript.prose import capitalised, counted
from app.store.manuscript import Course
from app.trial.assignment.arms import stratum_values
from app.trial.protocol.protocol import Protocol
from app.trial.states.state_rules import Category
from app.trial.wording import words

_NONE = "–"
_MOST_STRATA = 60
_STRATIFIES = " (stratification factor)"
_EVENT = re.compile(r"(?<=[\w)\]?%])@(?P<first_word>[A-Z][a-z]+\b)?")
# A first word without a vowel, such as sbp or phq9, and a few others.
_ABBREVIATION = re.compile(r"^(?:[b-df-hj-np-tv-xz]{2,4}|bmi|gad)\d*\b")

_Groups = Sequence[Sequence[Value]]  # one variable's values, for each column of the table


class BaselineRow(Answer):
    """One row of the baseline table, as it is printed."""

    characteristic: str
    label: str = Field(description="A category, `Mean (SD)`, `Median (IQR)` or `Missing`.")
    statistic: str = Field(description="What the cells hold, such as `n (%)`.")
    cells: list[str]


class Baseline(Answer):
    """The baseline table, with a column for each arm and one for everyone."""

    headings: list[str]
    participants: list[int] = Field(description="In each column. The excluded are left out.")
    rows: list[BaselineRow]
    footnotes: list[str]


@dataclass
class _Variable:
    """One characteristic, and its values so far in each arm."""

    title: str
    value_of: Callable[[Course], Value]
    categories: Sequence[str] = ()  # that are listed first, even if nobody has them
    by_arm: dict[str | None, list[Value]] = field(default_factory=dict)


class BaselineCounter:
    """Gathers participants' values into a `Baseline`, one participant at a time."""

    def __init__(
        self, protocol: Protocol, protocol_at: Callable[[int], Protocol], people: People
    ) -> None:
        """`protocol_at` gives the protocol that was in force at a position of the staff log."""
        self._protocol = protocol
        self._sizes: dict[str | None, int] = dict.fromkeys(protocol.arms or [None], 0)
        self._left_out = 0
        self._amended = 0
        self._variables = [_attribute(protocol, name) for name in protocol.attributes]
        self._stratum = _Variable(
            "Stratum",
            lambda course: " / ".join(
                stratum_values(protocol_at(course.log_position), course.attributes)
            ),
        )
        if protocol.stratify_by:
            self._variables.append(self._stratum)
        columns = [_column(people, name) for name in people.columns]
        _name_sources(self._variables, columns)
        self._variables += columns

    def add(self, course: Course) -> None:
        """Take in one participant, unless they are excluded, as the export leaves them out."""
        if course.phase in ("excluded", "erased"):
            self._left_out += not course.always_excluded
            return
        self._sizes[course.arm] += 1
        self._amended += course.attributes_amended
        for variable in self._variables:
            variable.by_arm.setdefault(course.arm, []).append(variable.value_of(course))

    def baseline(self) -> Baseline:
        """Return the table."""
        arms = list(self._protocol.arms)
        rows: list[BaselineRow] = []
        for variable in self._variables:
            everyone = [value for values in variable.by_arm.values() for value in values]
            if variable is not self._stratum or self._shows_strata(everyone):
                groups = [*(variable.by_arm.get(arm, []) for arm in arms), everyone]
                rows += _rows_of(variable, groups)
        return Baseline(
            headings=[*(capitalised(words(arm)) for arm in arms), "All participants"],
            participants=[*(self._sizes[arm] for arm in arms), sum(self._sizes.values())],
            rows=rows,
            footnotes=list(self._footnotes(rows)),
        )

    def _shows_strata(self, strata: list[Value]) -> bool:
        """Whether the strata tell more than one attribute's rows do, and are few enough to list."""
        first, *others = self._protocol.stratify_by
        given = self._variables[list(self._protocol.attributes).index(first)].by_arm
        tell_more = bool(others) or given != self._stratum.by_arm
        return tell_more and len(set(strata)) <= _MOST_STRATA

    def _footnotes(self, rows: list[BaselineRow]) -> Iterator[str]:
        """Yield what a reader must know to read the table."""
        if any(row.statistic == "n (%)" for row in rows):
            yield "Percentages are of the participants who have a value."
        if any(row.label == "Mean (SD)" for row in rows):
            yield "SD, standard deviation; IQR, interquartile range."
        if self._left_out:
            yield f"Left out: {counted(self._left_out, 'participant')} later excluded or erased."
        if self._amended:
            yield (
                "Attributes are as given at enrolment. They were later amended for "
                f"{counted(self._amended, 'participant')}."
            )


def _attribute(protocol: Protocol, name: str) -> _Variable:
    """Return an attribute as it was given at enrolment. A default is no measurement."""
    rule = protocol.attributes[name]
    title = _title_of(name) + _STRATIFIES * (name in protocol.stratify_by)

    def value_of(course: Course) -> Value:
        given = course.attributes.get(name)
        if given is None:
            return None
        return str(given) if isinstance(rule, Category) else float(given)

    return _Variable(title, value_of, rule.values if isinstance(rule, Category) else ())


def _column(people: People, name: str) -> _Variable:
    """Return a column of the people file."""
    return _Variable(_title_of(name), lambda course: people.columns[name].get(course.id))


def _title_of(name: str) -> str:
    """Write a name as a row's title: `sbp@week_12` becomes "SBP at week 12"."""
    title = words(name.removeprefix(PREFIX))
    title = _EVENT.sub(lambda event: " at " + (event["first_word"] or "").lower(), title)
    return capitalised(_ABBREVIATION.sub(lambda short: short[0].upper(), title))


def _name_sources(of_service: list[_Variable], of_file: list[_Variable]) -> None:
    """Add its source to each title that both the service and the people file have."""
    for own, theirs in product(of_service, of_file):
        if own.title.removesuffix(_STRATIFIES).casefold() == theirs.title.casefold():
            own.title += ", as given at enrolment"
            theirs.title += ", from the study's own table"


def _rows_of(variable: _Variable, groups: _Groups) -> Iterator[BaselineRow]:
    """Yield a characteristic's rows. The last group is everyone."""

    def row(label: str, statistic: str, cells: list[str]) -> BaselineRow:
        return BaselineRow(
            characteristic=variable.title, label=label, statistic=statistic, cells=cells
        )

    known = [[value for value in group if value is not None] for group in groups]
    distinct = set(known[-1])
    if variable.categories or all(isinstance(value, str) or value in (0, 1) for value in distinct):
        counts = [Counter(map(_category_of, group)) for group in known]
        further = sorted(counts[-1].keys() - set(variable.categories), key=_natural_order)
        for category in (*variable.categories, *further):
            cells = [_count_and_share(count[category], count.total()) for count in counts]
            yield row(category, "n (%)", cells)
    else:
        numbers = [np.array(group, np.float64) for group in known]
        decimals = _decimals_for(numbers[-1])
        yield row("Mean (SD)", "mean (SD)", [_mean(group, decimals) for group in numbers])
        yield row("Median (IQR)", "median (IQR)", [_median(group, decimals) for group in numbers])
    missing = [len(group) - len(values) for group, values in zip(groups, known, strict=True)]
    if missing[-1]:
        yield row("Missing", "n", [f"{count:,}" for count in missing])


def _category_of(value: float | str) -> str:
    """Return the category that a word, a 0 or a 1 stands for."""
    if isinstance(value, str):
        return value
    return "Yes (1)" if value else "No (0)"


def _natural_order(category: str) -> list[tuple[int, str]]:
    """Return a key that sorts "2" before "10", and words whatever their case."""
    return [
        (len(part) if part.isdecimal() else 0, part)
        for part in (*re.split(r"(\d+)", category.casefold()), category)
    ]


def _count_and_share(count: int, total: int) -> str:
    """Write "12 (40.0)", or a dash where nobody has a value."""
    return f"{count:,} ({_fixed(100 * count / total, 1)})" if total else _NONE


def _decimals_for(values: Sequence[float] | np.ndarray) -> int:
    """Return how many decimals show the spread of these values to two digits or more."""
    spread = float(np.std(values)) if np.ptp(values) else abs(float(values[0]))
    if not 0 < spread < math.inf:
        return 1
    return 0 if spread >= 100 else min(max(1, 1 - math.floor(math.log10(spread))), 10)


def _mean(values: np.ndarray, decimals: int) -> str:
    """Write the mean, and the sample's standard deviation."""
    if not len(values):
        return _NONE
    spread = _fixed(values.std(ddof=1), decimals) if len(values) > 1 else _NONE
    return f"{_fixed(values.mean(), decimals)} ({spread})"


def _median(values: np.ndarray, decimals: int) -> str:
    """Write the median and the quartiles, which are interpolated as R and NumPy do by default."""
    if not len(values):
        return _NONE
    low, median, high = (_fixed(at, decimals) for at in np.quantile(values, [0.25, 0.5, 0.75]))
    return f"{median} ({low} to {high})"


def _fixed(value: float, decimals: int) -> str:
    """Write a number with so many decimals. A half rounds up, as a reader who checks it expects."""
    if not abs(value) < 1e15:
        return f"{value:.3g}"
    rounded = Decimal(f"{value:.15g}").quantize(Decimal(10) ** -decimals, ROUND_HALF_UP)
    return f"{rounded + 0:,f}".replace("-", "−")
