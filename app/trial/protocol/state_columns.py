"""What a protocol's states and terms come to: the kinds of state, and the model's columns.

A **column** is one number that the model sees: a numeric state, or the 0/1 indicator of one value
of a category. A **term** is a product of states, and stands for one product of columns or more.
"""

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from itertools import islice, product
from typing import Any

from app.trial.protocol.declaring import MAX_WEIGHTS
from app.trial.protocol.keys import DESIGNS, Keys
from app.trial.protocol.tables import TermPrior
from app.trial.schedule.nights import Nights
from app.trial.states.design import Range, Report, State, indicator, states_in_term
from app.trial.states.state_rules import Category, RecentRewards, SuppliedState


class KeysWithColumns(Keys):
    """The keys, with what a whole protocol and the keys in force derive from them alike."""

    @property
    def has_yes_or_no_reward(self) -> bool:
        """Whether the reward runs from 0 to 1, which simulations take for a yes or no."""
        return (self.reward.min, self.reward.max) == (0, 1)

    @property
    def learns_cost(self) -> bool:
        """Whether a message's delayed cost is estimated, and not assumed."""
        return self.delayed_cost == "learned"

    @property
    def nights(self) -> Nights:
        """When the policy's updates are due."""
        every = self.update_every_days, self.hyperparameter_every_days
        return Nights(self.timezone, self.update_time, *every)

    @cached_property
    def reported_states(self) -> dict[str, SuppliedState]:
        """The states that the app reports at each point, by name."""
        return {
            name: rule
            for name, rule in self.state.items()
            if isinstance(rule, SuppliedState) and not rule.source
        }

    @cached_property
    def attributes(self) -> dict[str, SuppliedState]:
        """The states that are given once for each participant, by name."""
        return {
            name: rule
            for name, rule in self.state.items()
            if isinstance(rule, SuppliedState) and rule.source
        }

    @cached_property
    def indicators(self) -> dict[str, tuple[str, str]]:
        """The category and the value that each 0/1 column stands for, by the column's name."""
        return {
            indicator(name, value): (name, value)
            for name, rule in self.state.items()
            if isinstance(rule, Category)
            for value in rule.values[1:]
        }

    def state_of(self, column: str) -> str:
        """Return the name of the state that a column comes from."""
        return self.indicators[column][0] if column in self.indicators else column

    @property
    def states_in_terms(self) -> set[str]:
        """The names of the states that the baseline's or the advantage's terms use."""
        terms = *self.baseline, *self.advantage
        return {self.state_of(name) for term in terms for name in states_in_term(term)}

    def range_of(self, column: str) -> Range:
        """Return the range of a state, or of a category's 0/1 column."""
        rule = self.state[self.state_of(column)]
        counted = rule.component if isinstance(rule, RecentRewards) else None
        return rule.limits(self.days, self.reward_range(counted))

    @abstractmethod
    def reward_range(self, component: str | None) -> Range:
        """Return the range of a component's rewards or, with None, of the learning component's."""

    def as_numbers(self, state: State) -> dict[str, float]:
        """Return a state's values by column, with each category replaced by its 0/1 columns."""
        numbers = {name: value for name, value in state.items() if not isinstance(value, str)}
        for column, (name, value) in self.indicators.items():
            if name in state:
                numbers[column] = float(state[name] == value)
        return numbers

    def columns_of(self, term: str) -> list[str]:
        """Expand a term's categories: `place:day` gives `place[work]:day` and `place[gym]:day`."""
        choices = [
            [column for column in self.indicators if self.state_of(column) == name] or [name]
            for name in term.split(":")
        ]
        # One more than the limit is enough for the protocol to be refused.
        return [":".join(names) for names in islice(product(*choices), MAX_WEIGHTS + 1)]

    def priors(self, block: str) -> dict[str, TermPrior]:
        """Return the prior of each weight in a block, which is `baseline` or `advantage`."""
        by_term: dict[str, TermPrior] = getattr(self, block)
        return {
            column: prior for term, prior in by_term.items() for column in self.columns_of(term)
        }

    def read_report(self, sent: Mapping[str, Any]) -> Report:
        """Read a report without its outcomes and unknown fields, so all versions read it alike."""
        return DESIGNS[self.design].read_report(sent, self.reported_states)
