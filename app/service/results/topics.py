"""What results can be about, and what a protocol leaves to chance there."""

from typing import NamedTuple

from app.trial.protocol.protocol import Protocol
from app.trial.protocol.resolved import ResolvedKeys


class Topic(NamedTuple):
    """One outcome of one component."""

    component: str | None
    outcome: str | None  # a further outcome, or None for the reward

    @property
    def outcome_in_words(self) -> str:
        """The outcome as a sentence names it."""
        return f"the outcome “{self.outcome}”" if self.outcome else "the reward"


def topics_of(protocol: Protocol) -> list[Topic]:
    """Return each component's reward, and then each component's further outcomes."""
    components = protocol.schedule.components
    return [Topic(component, None) for component in components] + [
        Topic(component, outcome)
        for component in components
        for outcome in protocol.keys_for(None, component).outcomes
    ]


def keys_in_each_arm(protocol: Protocol, component: str | None) -> list[ResolvedKeys]:
    """Return the component's keys in each arm, the stages' too. Without arms there is one set."""
    return [protocol.keys_for(pathway, component) for pathway in protocol.pathways]
