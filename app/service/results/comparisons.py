"""Arms, kinds of message and levels side by side.

The code of `rebandit analyze` runs on the study's export, so the figures are the command's.
"""

import re
import shlex
from functools import cached_property

import numpy as np
from pydantic import Field
from sqlalchemy import Connection

from app.analysis import observations
from app.analysis.arms import compare_arms
from app.analysis.kind_comparisons import compare_kinds
from app.analysis.people import ArmsQuestion, read_people
from app.analysis.roles import Roles
from app.service.answers import Answer
from app.service.audit.export import export_without_ids
from app.service.audit.export_columns import outcome_heading
from app.service.results.effects import Effect
from app.service.results.no_estimate import ONLY_AFTER_A_MESSAGE, NoEstimate, too_early
from app.service.results.questions import Compared, Question, questions_of
from app.service.results.topics import Topic
from app.service.runtime import Runtime, Study
from app.tabular.problems import BadTable, quoted
from app.trial.errors import Invalid
from app.trial.protocol.protocol import Protocol

# The analysis holds the export in memory, in a worker that also answers phones.
MOST_ROWS = 100_000
MOST_ROWS_READ = 1_000_000  # by all comparisons together, since each reads the export anew

# The command's refusals speak of a file and its options. These say the same of a study.
_REWORDINGS = {
    "(there are no rows|no row can be|no message was sent|--component).*": (
        "no point that could be compared has this outcome"
    ),
    "--arms needs.*": "fewer than two arms have a participant who has begun",
    "--factor needs 2 .* 1 were sent": "only one of them has been followed by this outcome",
    "the level (.*) is in only one row.*": r"only one message with \1 has this outcome",
    "(the strata leave too few people to tell the arms apart);.*": r"\1",
}


class Option(Answer):
    """One arm, kind of message or level, with the data that its comparisons rest on."""

    name: str
    participants: int = Field(description="Those who have the outcome.")
    messages: int | None = Field(None, description="Of a kind or level: those with the outcome.")
    mean: float | None = Field(None, description="Of an arm: of its participants' mean outcomes.")
    standard_error: float | None = Field(None, description="Of that mean.")


class Difference(Effect):
    """One option's outcome less another's, with its 95% confidence interval."""

    name: str
    versus: str | None = Field(description="Null: a point without a message.")


class Comparison(Answer):
    """The arms, the kinds of message, or one factor's levels, side by side."""

    compares: Compared
    factor: str | None = Field(description="The factor whose levels are compared.")
    stage: str | None = Field(description="The stage whose arms are compared.")
    command: str = Field(description="It gives the same figures from the study's export.")
    options: list[Option]
    differences: list[Difference]
    adjusted_for: list[str]
    warnings: list[str]
    why_not: NoEstimate | None = Field(description="Why there are no differences, if so.")


class Comparer:
    """Makes a study's comparisons from one snapshot. The export is made once, if it is needed."""

    def __init__(self, runtime: Runtime, db: Connection, study: Study) -> None:
        self._runtime = runtime
        self._db = db
        self._study = study
        self._rows_read = 0

    def compare(self, topic: Topic) -> list[Comparison]:
        """Return each comparison that the design calls for, with its figures or why it has none."""
        questions = questions_of(self._versions, topic.component)
        return [self._answer(question, topic) for question in questions]

    def _answer(self, question: Question, topic: Topic) -> Comparison:
        """Make one comparison, or say why it cannot be made."""
        roles = Roles(component=topic.component)
        command = ["rebandit", "analyze", "export.csv", *question.arguments]
        if topic.component:
            command += ["--component", topic.component]
        if topic.outcome:
            roles = roles._replace(outcome=outcome_heading(self._study, topic.outcome))
            command += ["--outcome", roles.outcome]
        comparison = Comparison(
            compares=question.compares,
            factor=question.factor if question.compares == "levels" else None,
            stage=question.stage,
            command=shlex.join(command),
            options=[],
            differences=[],
            adjusted_for=[],
            warnings=[],
            why_not=None,
        )
        if self._export is None:
            comparison.why_not = _left_to_the_command(f"the export has over {MOST_ROWS:,} rows")
            return comparison
        self._rows_read += self._export.count(b"\n")
        if self._rows_read > MOST_ROWS_READ:
            comparison.why_not = _left_to_the_command("there are too many to make them all at once")
            return comparison
        try:
            if question.compares == "arms":
                _fill_with_arms(comparison, self._export, roles, question.stage)
            else:
                _fill_with_messages(comparison, self._export, roles, question.factor)
        except Invalid as refusal:
            comparison.why_not = _why_not(question, refusal)
        return comparison

    @cached_property
    def _versions(self) -> list[Protocol]:
        """Every version of the protocol, in order. What an amendment retired is still compared."""
        return [
            self._runtime.study_in(self._db, self._study.id, version).protocol
            for version in range(1, self._study.protocol_version + 1)
        ]

    @cached_property
    def _export(self) -> bytes | None:
        """The export, or None if it has too many rows."""
        pieces = []
        rows = -1  # the header is no row
        for piece in export_without_ids(self._runtime, self._db, self._study):
            rows += piece.count("\n")
            if rows > MOST_ROWS:
                return None
            pieces.append(piece.encode())
        return b"".join(pieces)


def _fill_with_arms(
    comparison: Comparison, export: bytes, roles: Roles, stage: str | None = None
) -> None:
    """Give the comparison the figures of `analyze --arms`, or of `analyze --stage`."""
    people = read_people(export, ArmsQuestion(roles, stage=stage))
    found = compare_arms(people)
    if np.nanmin(people.means) == np.nanmax(people.means):  # a p-value would be rounding error
        raise Invalid("not_estimable", "every participant has the same mean outcome")
    comparison.options = [
        Option(name=arm.name, participants=arm.participants, mean=arm.mean, standard_error=arm.se)
        for arm in found.arms
    ]
    comparison.differences = [
        Difference.of(
            pair._asdict(),
            name=pair.arm,
            standard_error=pair.se,
            ci_low=pair.lower,
            ci_high=pair.upper,
        )
        for pair in found.differences
    ]
    comparison.adjusted_for = found.adjusted_for
    comparison.warnings = found.warnings


def _fill_with_messages(
    comparison: Comparison, export: bytes, roles: Roles, factor: str | None
) -> None:
    """Give the comparison the figures of `analyze --factor`, or else of `analyze --by-message`."""
    question = observations.Question(roles, by_message=not factor, factor=factor)
    selection = observations.read_observations(export, question)
    data = selection.observations
    assert data.kinds, "the question asks for them"
    found = compare_kinds(data, data.usual_numerator, relative=False)
    reference = data.kinds.names[0] if factor else None
    fits = [(reference, name, fit) for name, fit in found.excursion.by_kind.items()]
    fits += [(versus, name, fit) for (versus, name), fit in found.pairs.items()]
    comparison.warnings = selection.warnings + found.warnings
    if not fits:
        raise Invalid("not_estimable", "no two of them can be compared")
    comparison.options = [
        Option(name=name, participants=len(set(data.participants[sent])), messages=sent.sum())
        for name, sent in zip(data.kinds.names, data.kinds.sent.T == 1, strict=True)
    ]
    comparison.differences = [
        Difference.of(fit.coefficients([name])[0]._asdict(), name=name, versus=versus)
        for versus, name, fit in fits
    ]


def _why_not(question: Question, refusal: Invalid) -> NoEstimate:
    """Reword a refusal of the analysis, and judge by the design whether more data would cure it."""
    cause = refusal.detail
    if cause.startswith("no point without a message"):
        return ONLY_AFTER_A_MESSAGE
    if isinstance(refusal, BadTable) and refusal.problems:  # those rows will stay as they are
        reason = f"the export cannot be analysed as it is: {refusal.problems[0]}"
        return NoEstimate(reason=reason, more_data_helps=False)
    for pattern, words in _REWORDINGS.items():
        if match := re.fullmatch(pattern, cause):
            cause = match.expand(words)
            break
    if not question.is_still_drawn:
        reason = f"{cause}, and no arm now draws between two of them"
    elif any(quoted(option) in cause for option in question.retired):
        reason = f"{cause}, and it is no longer drawn"
    else:
        return too_early(cause)
    return NoEstimate(reason=reason, more_data_helps=False)


def _left_to_the_command(cause: str) -> NoEstimate:
    """Return the reason for a comparison that is too much work for the service."""
    reason = f"{cause}, so this comparison needs the command `rebandit analyze`"
    return NoEstimate(reason=reason, more_data_helps=False)
