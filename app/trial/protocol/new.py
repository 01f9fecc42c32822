"""A protocol as users write it: completed, and checked as a whole. No stored one passes here."""

from typing import Annotated, Any, cast

from pydantic import AfterValidator, BaseModel, BeforeValidator

from app.trial.errors import Invalid
from app.trial.fields import parse_value
from app.trial.protocol import weak_priors
from app.trial.protocol.arm_checks import check_arms, check_teaching
from app.trial.protocol.component_models import described_by_study, filled_overrides
from app.trial.protocol.dispatch_checks import check_dispatch
from app.trial.protocol.dispatch_tables import USUAL_EXPIRY_MINUTES
from app.trial.protocol.factor_checks import check_factors
from app.trial.protocol.keys import DESIGNS
from app.trial.protocol.model_checks import check_models, check_written_terms, within_component
from app.trial.protocol.overlay_checks import (
    check_overlays,
    with_components_times,
    with_models_settled,
)
from app.trial.protocol.overlays import Component
from app.trial.protocol.presets import with_preset
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.stages import Stage
from app.trial.protocol.storage import read_keys
from app.trial.protocol.time_checks import check_days_are_reached, check_points, check_timing
from app.trial.states.state_rules import TimeOfDay


def _completed_by_design(written: Any) -> Any:
    """Return unchecked keys, with what the design fixes and the times of day filled in."""
    if not isinstance(written, dict):
        return written
    name = str(written.get("design", "miwaves"))
    if name not in DESIGNS:
        raise ValueError(f"design: must be {' or '.join(DESIGNS)}")
    if not (isinstance(written.get("components"), dict) and written["components"]):
        no_times: dict[str, Any] = {"times_of_day": []} if written.get("triggered") is True else {}
        return no_times | DESIGNS[name].complete(written)
    keys = DESIGNS[name].complete({key: written[key] for key in written if key != "times_of_day"})
    return with_components_times(keys, written.get("times_of_day", keys.get("times_of_day")))


def _check_lengths(table: type[BaseModel], written: Any, path: str = "") -> None:
    """Refuse a list or table that is too long, before any work is done on its entries."""
    if not isinstance(written, dict):
        return
    for name, field in table.model_fields.items():
        value = written.get(name)
        limits = [bound.max_length for bound in field.metadata if hasattr(bound, "max_length")]
        if isinstance(value, list | dict) and limits and len(value) > limits[0]:
            raise ValueError(
                f"{path}{name}: may have at most {limits[0]} entries, not {len(value)}"
            )


def _complete_keys(written: Any) -> Any:
    """Prepare written keys for validation: fill in the design's keys, and any weak priors.

    A weak prior depends on the checked ranges, so the protocol is first checked with stand-ins.
    """
    _check_lengths(Protocol, written)
    if isinstance(written, dict) and isinstance(written.get("components"), dict):
        for name, component in written["components"].items():
            _check_lengths(Component, component, f"components.{name[:48]}.")
    if isinstance(written, dict) and isinstance(written.get("stages"), dict):
        for name, stage in written["stages"].items():
            _check_lengths(Stage, stage, f"stages.{name[:48]}.")
    keys = _completed_by_design(written)
    if not isinstance(keys, dict):
        return keys
    if keys.get("design") == "custom":
        keys = weak_priors.with_default_terms(keys)
    keys = weak_priors.with_terms_as_tables(keys)
    if not (terms := weak_priors.terms_without_priors(keys)):
        return keys
    provisional = weak_priors.with_priors(keys, dict.fromkeys(terms, weak_priors.STAND_IN))
    try:
        protocol = parse_value(_FilledProtocol, cast(Protocol, provisional), "")
    except Invalid:
        return provisional  # the validation that follows refuses it for the same cause
    learners = {name: protocol.keys_for(None, name) for name in protocol.components}
    priors = {
        term: weak_priors.weak_prior(
            learners[term.component] if term.component else described_by_study(protocol),
            term.block,
            term.name,
        )
        for term in terms
    }
    return weak_priors.with_priors(keys, priors)


def _check_as_a_whole(written: Protocol, is_amended: bool = False) -> Protocol:
    """Check that the keys work together, and return the protocol with its presets filled in.

    The result is just as it will be read back from storage.
    """
    check_points(written)
    times = written.times_of_day
    if len(set(times)) < len(times):
        raise ValueError("times_of_day: must not list a name twice")
    for name, rule in written.state.items():
        if isinstance(rule, TimeOfDay) and rule.name not in times:
            raise ValueError(
                f"state.{name}.is: must be one of {', '.join(times) or 'times_of_day'}"
            )
    if taken := written.state.keys() & written.indicators.keys():
        raise ValueError(f"state.{min(taken)}: that is the name of a category's column")
    check_written_terms(written)
    check_arms(written)
    check_overlays(written)
    check_timing(written)
    settled = with_models_settled(written)
    given = written.model_dump(exclude_unset=True)
    keys = with_preset(settled.model_dump(), given, described_by_study(settled))
    # A live study's models keep their priors, even if the range of a reward is amended.
    for name in () if is_amended else filter(None, settled.learning_components):
        with within_component(name):
            keys["components"][name] |= filled_overrides(settled, name, given, keys)
    is_all_dispatched = len(settled.dispatched) == len(settled.schedule.components)
    if is_all_dispatched and keys["expires_after_minutes"] is None:
        keys["expires_after_minutes"] = USUAL_EXPIRY_MINUTES
    protocol = read_keys(keys)
    check_teaching(protocol)
    check_factors(protocol)
    check_models(protocol)
    check_dispatch(protocol)
    return protocol


def _check_as_new(protocol: Protocol) -> Protocol:
    """Check what only a new study must keep to, since a live one may be cut short."""
    check_days_are_reached(protocol)
    return protocol


_CompletedProtocol = Annotated[Protocol, BeforeValidator(_complete_keys)]
_FilledProtocol = Annotated[_CompletedProtocol, AfterValidator(_check_as_a_whole)]
_AmendedProtocol = Annotated[
    _CompletedProtocol, AfterValidator(lambda written: _check_as_a_whole(written, is_amended=True))
]
NewProtocol = Annotated[_FilledProtocol, AfterValidator(_check_as_new)]


def check_protocol(written: object, within: str = "") -> Protocol:
    """Return the complete protocol that these keys give, or raise a refusal that says why not.

    `within` is put before the names of the keys in a refusal.
    """
    return parse_value(NewProtocol, cast(Protocol, written), within)


def check_amended_protocol(written: object) -> Protocol:
    """Do as `check_protocol` does, for all the keys of a live study after an amendment."""
    return parse_value(_AmendedProtocol, cast(Protocol, written), "changes")


def default_protocol() -> Protocol:
    """Return the protocol with every key left out, which is the MiWaves paper's."""
    return check_protocol({})
