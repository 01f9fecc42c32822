"""Numbers outside their ranges are refused or, if the protocol says so, clipped with a note."""

from collections.abc import Mapping

from app.trial.errors import Invalid
from app.trial.protocol.keys import Protocol
from app.trial.states.design import Range, Report


def check_number(protocol: Protocol, name: str, value: float | None, allowed: Range) -> list[str]:
    """Returns a note if it will be clipped."""
    if value is None or allowed.min <= value <= allowed.max:
        return []
    limits = f"between {allowed.min:g} and {allowed.max:g}"
    if protocol.out_of_range == "refuse":
        raise Invalid("invalid_input", f"{name}: must lie {limits}")
    return [f"{name}: {value:g} is not {limits}, so it counts as {allowed.clip(value):g}."]


def check_report(protocol: Protocol, report: Report) -> list[str]:
    notes = []
    for name, value in report.numbers().items():
        notes += check_number(protocol, f"report.state.{name}", value, protocol.range_of(name))
    return notes + check_number(protocol, "report.reward", report.reward(), protocol.reward)


def check_attributes(protocol: Protocol, given: Mapping[str, float]) -> list[str]:
    if unknown := given.keys() - protocol.attributes.keys():
        cause = 'the protocol has no such state with from = "attribute"'
        raise Invalid("invalid_input", f"attributes.{min(unknown)[:60]}: {cause}")
    notes = []
    for name, rule in protocol.attributes.items():
        if name not in given and rule.default is None:
            raise Invalid("invalid_input", f"attributes.{name}: required")
        notes += check_number(protocol, f"attributes.{name}", given.get(name), rule)
    return notes
