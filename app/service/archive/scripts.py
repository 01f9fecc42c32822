"""The trial's main analysis, as a script in R and one in Python.

Each is a fixed text of functions, and then a call for each analysis. A study's names stand in it
only as strings of escaped ASCII.
"""

import re
import shlex
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from importlib.resources import files
from typing import NamedTuple

from app.analysis.learned_arms import WHAT_THE_INTERVALS_MEAN
from app.analysis.people_file import PREFIX
from app.service.archive import layout
from app.service.archive.people import PeopleColumns
from app.service.manuscript.methods_rules import sends_any
from app.tabular.header import normalised_heading
from app.trial.errors import Invalid
from app.trial.protocol.protocol import Protocol

_DESIGN_COLUMNS = ("arm", "stratum", "allocation_period", "component", "step", "to_come")
_STAGE_COLUMNS = ("stage", "stage_applies", "stage_period")
_LEARNED_ARM = f"Note, for each comparison with an arm that learned: {WHAT_THE_INTERVALS_MEAN}"

_Argument = str | bool | Sequence[str]


class _Analysis(NamedTuple):
    """One call in a script, and the options with which `rebandit analyze` gives its figures."""

    function: str
    title: str
    options: list[str]
    arguments: dict[str, _Argument]


class _Language(NamedTuple):
    """What differs between the calls in the two scripts."""

    string: Callable[[str], str]
    true: str
    vector: str  # the format of several strings
    equals: str  # between an argument's name and its value
    headings: str  # the format of the statement that names the design's columns
    printing: str  # the format of a statement that prints a line


def _r_string(text: str) -> str:
    """Return text as a string in R, in which only harmless ASCII stands for itself."""
    return '"' + re.sub(r"[^ !#-\[\]-~]", lambda match: f"\\U{{{ord(match[0]):x}}}", text) + '"'


_LANGUAGES = {
    "analysis.R": _Language(_r_string, "TRUE", "c({})", " = ", "heading <- list({})", "say({})"),
    "analysis.py": _Language(ascii, "True", "[{}]", "=", "heading = dict({})", "print({})"),
}


def reference_arms(protocol: Protocol, asked: Sequence[str]) -> dict[str | None, str]:
    """Return the arm to set the others against, by stage, and under None for the first arms.

    It is one that was `asked` for, or else the only one that never sends.
    """
    arms_by_stage = {stage: protocol.arms_of(stage) for stage in (None, *protocol.stages)}
    known = dict.fromkeys(arm for arms in arms_by_stage.values() for arm in arms)
    if not known.keys() >= set(asked):
        choices = ", ".join(map(repr, known)) or "the study's arms, and it has none"
        raise Invalid("invalid_input", f"versus: must be one of {choices}")
    references = {}
    for stage, arms in arms_by_stage.items():
        named = [arm for arm in arms if arm in asked]
        if len(named) > 1:
            raise Invalid(
                "invalid_input", f"versus: name only one of {', '.join(map(repr, named))}"
            )
        sending = {
            dict(pathway.stages).get(stage) if stage else pathway.arm
            for pathway in protocol.pathways
            if sends_any(protocol, pathway)
        }
        chosen = named or [arm for arm in arms if arm not in sending]
        if len(chosen) == 1:
            references[stage] = chosen[0]
    return references


def analysis_scripts(
    protocols: list[Protocol], people: PeopleColumns, references: Mapping[str | None, str]
) -> dict[str, str]:
    """Return the two scripts by file name, for a study with these versions of its protocol."""
    columns = layout.decision_columns(protocols)
    headings = {name: columns[name].heading for name in _DESIGN_COLUMNS if name in columns}
    stages = {
        stage: [columns[kind, stage].heading for kind in _STAGE_COLUMNS]
        for stage in protocols[-1].stages
    }
    taken = [column.heading for column in columns.values()]
    analyses = list(_analyses(protocols[-1], stages, people, taken, references))
    compares_arms = protocols[-1].arms or stages
    learns = any(keys.learns for protocol in protocols for keys in protocol.learners)
    notes = [_LEARNED_ARM] if compares_arms and learns else []
    return {
        name: _script(name, language, headings, notes, analyses)
        for name, language in _LANGUAGES.items()
    }


def _analyses(
    protocol: Protocol,
    stages: Mapping[str, list[str]],
    people: PeopleColumns,
    taken: list[str],
    references: Mapping[str | None, str],
) -> Iterator[_Analysis]:
    """Yield the primary analyses, then each component's effect and its comparisons of arms."""
    by_stage: dict[str | None, _Analysis] = {}
    if protocol.arms:
        by_stage[None] = _Analysis("compare_arms", "by arm", ["--arms"], {})
    for name, headings in stages.items():
        title = f"by arm of the stage {name}"
        by_stage[name] = _Analysis("compare_arms", title, [f"--stage={name}"], {"stage": headings})
    for stage, arm in references.items():
        by_stage[stage].options.append(f"--versus={arm}")
        by_stage[stage].arguments["versus"] = arm
    comparisons = by_stage.values()
    if outcome := people.outcome:
        options = [f"--people={layout.PEOPLE}", f"--outcome={outcome}"]
        arguments: dict[str, _Argument] = {"outcome": outcome}
        if people.controls:
            options.append(f"--controls={','.join(_control_terms(people, taken))}")
            arguments["controls"] = people.controls
        if people.categories:
            arguments["categories"] = people.categories
        if people.is_yes_or_no(outcome):
            arguments["yes_or_no"] = True
        for comparison in comparisons:
            yield _narrowed(comparison, f"Primary outcome: {outcome}", options, arguments)
    for component in list(protocol.components) or [""]:
        options = [f"--component={component}"] if component else []
        arguments = {"component": component} if component else {}
        subject = f" of {component}" if component else ""
        title = f"Effect of a message on the reward{subject}"
        yield _Analysis("excursion_effect", title, options, arguments)
        for comparison in comparisons:
            yield _narrowed(comparison, f"Each person's mean reward{subject}", options, arguments)


def _control_terms(people: PeopleColumns, taken: Iterable[str]) -> Iterator[str]:
    """Yield the controls as `analyze` takes them, beside a table with the `taken` headings."""
    shared = set(map(normalised_heading, taken))
    for name in people.controls:
        term = PREFIX + name if normalised_heading(name) in shared else name
        yield f"C({term})" if name in people.categories else term


def _narrowed(
    comparison: _Analysis, subject: str, options: list[str], arguments: dict[str, _Argument]
) -> _Analysis:
    """Return a comparison of arms for one outcome."""
    return comparison._replace(
        title=f"{subject}, {comparison.title}",
        options=comparison.options + options,
        arguments=comparison.arguments | arguments,
    )


def _script(
    name: str,
    language: _Language,
    headings: Mapping[str, str],
    notes: list[str],
    analyses: list[_Analysis],
) -> str:
    """Return one script: its functions, the design's headings, the notes, and the calls."""

    def literal(value: _Argument) -> str:
        if isinstance(value, bool):
            return language.true
        if isinstance(value, str):
            return language.string(value)
        return language.vector.format(", ".join(map(language.string, value)))

    def named(arguments: Mapping[str, _Argument]) -> str:
        return ", ".join(key + language.equals + literal(value) for key, value in arguments.items())

    statements = [language.headings.format(named(headings))]
    statements += [language.printing.format(literal(note)) for note in notes]
    for function, title, options, arguments in analyses:
        command = shlex.join(["rebandit", "analyze", layout.DECISIONS, *options])
        statements.append(
            f"\nannounce({literal(title)},\n         {literal(command)})\n"
            f"{function}({named(arguments)})"
        )
    functions = (files(__package__) / "templates" / f"{name}.txt").read_text(encoding="utf-8")
    return functions + "\n".join(statements) + "\n"
