"""The rules by which a trial is played in memory, with any constant that stands in for a policy."""

from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType

from app.trial.assignment.policies import POLICIES
from app.trial.assignment.rules import Rules, rules_for
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.protocol.stages import Pathway

Constants = Mapping[str | None, float]  # by component, a probability that stands in for its policy
NO_CONSTANTS: Constants = MappingProxyType({})


def is_under_comparison(protocol: Protocol, pathway: Pathway, component: str | None) -> bool:
    """Whether another policy takes the protocol's place here, when the two are compared.

    It does where the protocol learns when to send. In a component that never learns that, it does
    wherever chance decides. So control arms stay as they are.
    """
    keys = protocol.keys_for(pathway, component)
    if protocol.keys_for(None, component).learns_sending:
        return keys.learns_sending
    is_certain = keys.policy == "fixed" and keys.fixed_probability in (0, 1)
    return keys.send == "randomised" and not (is_certain and protocol.arms)


class RuleBook:
    """A protocol's rules by pathway and component."""

    def __init__(self, protocol: Protocol, constants: Constants) -> None:
        self._protocol = protocol
        self._constants = constants
        self._rules = {
            (pathway, component): self._played_rules(pathway, component)
            for component in protocol.schedule.components
            for pathway in protocol.pathways
        }
        learning = [rules.keys for rules in self._rules.values() if rules.keys.learns]
        self.learning = {keys.component for keys in learning}  # the components that learn anything
        # Those whose rewards are learned from less a multiple of their sd.
        self.with_assumed_cost = {
            keys.component for keys in learning if keys.action_cost and not keys.learns_cost
        }
        for (pathway, component), rules in self._rules.items():
            if component not in self.learning:  # no amendment will ever put its features to use
                self._rules[pathway, component] = replace(rules, teaches=False)

    def of(self, pathway: Pathway, component: str | None) -> Rules:
        """Return the rules for someone on this pathway, at a point of this component."""
        return self._rules[pathway, component]

    def of_learner(self, component: str | None) -> Rules:
        """Return the rules of a pathway on which the component learns, if it does on any."""
        on_each = (self.of(pathway, component) for pathway in self._protocol.pathways)
        return max(on_each, key=lambda rules: rules.keys.learns)

    def _played_rules(self, pathway: Pathway, component: str | None) -> Rules:
        """Return the protocol's rules, with any constant that stands in for their policy."""
        rules = rules_for(self._protocol, pathway, component)
        if component not in self._constants or not is_under_comparison(
            self._protocol, pathway, component
        ):
            return rules
        keys = {name: getattr(rules.keys, name) for name in ResolvedKeys.model_fields}
        keys |= {"policy": "fixed", "fixed_probability": self._constants[component]}
        return replace(rules, keys=ResolvedKeys.model_construct(**keys), policy=POLICIES["fixed"])
