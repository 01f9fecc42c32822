"""Check that a new protocol's factors can be drawn and learned, in every arm and component."""

from itertools import product

from app.trial.protocol.factors import Factor
from app.trial.protocol.protocol import Protocol
from app.trial.states.design import states_in_term
from app.trial.states.state_rules import Category


def check_factors(protocol: Protocol) -> None:
    """Raise ValueError if a factor cannot be drawn, or cannot be learned as it is declared."""
    for arm, component in product(protocol.pathways, protocol.schedule.components):
        where = "".join(f", in {name}" for name in (str(arm), component) if name)
        for name, factor in protocol.keys_for(arm, component).factors.items():
            if not any(factor.shares.values()):
                raise ValueError(f"factors.{name}.shares: a level needs a share above 0{where}")
            if factor.learned and len(factor.shares) < 2:
                raise ValueError(f"factors.{name}.shares: learning needs two levels{where}")
            _check_shares_by(protocol, factor, f"factors.{name}.shares_by", where)
    for component in protocol.learning_components:
        learned = protocol.declared_as_learned(component)
        for name, factor in learned:
            if factor.weights() != dict(learned)[name].weights():
                raise ValueError(
                    f"factors.{name}: the arms that learn it share one model, so they need the "
                    "same levels, moderators and priors"
                )
            _check_moderators(protocol, name, factor.moderators)


def _check_shares_by(protocol: Protocol, factor: Factor, path: str, where: str) -> None:
    """Raise ValueError unless `shares_by` has a fixed factor's levels by an attribute's values."""
    for attribute, shares_by_value in factor.shares_by.items():
        rule = protocol.attributes.get(attribute)
        if factor.learned:
            raise ValueError(f"{path}: it is only for a factor that is not learned{where}")
        if not isinstance(rule, Category):
            raise ValueError(
                f'{path}: {attribute} must be a category, with `values` and from = "attribute"'
            )
        for value, shares in shares_by_value.items():
            if value not in rule.values:
                raise ValueError(f"{path}.{attribute}: {value} is not {rule}")
            if unknown := shares.keys() - factor.shares.keys():
                raise ValueError(
                    f"{path}.{attribute}.{value}: {min(unknown)} is no level in `shares`{where}"
                )
            if not any(factor.by_value[value].shares.values()):
                raise ValueError(
                    f"{path}.{attribute}.{value}: a level that is not retired needs a share above "
                    f"0{where}"
                )


def _check_moderators(protocol: Protocol, name: str, terms: list[str]) -> None:
    """Raise ValueError if a moderator of the factor names an unknown state, or comes twice."""
    state_names = protocol.state.keys() | protocol.indicators.keys()
    for term in terms:
        if not set(term.split(":")) <= state_names:
            raise ValueError(
                f"factors.{name}.moderators: unknown term {term[:60]!r}; give names from `state`"
            )
    columns = [
        tuple(sorted(states_in_term(column)))
        for term in terms
        for column in protocol.columns_of(term)
    ]
    if len(set(columns)) < len(columns):
        raise ValueError(f"factors.{name}.moderators: must not list a term twice")
