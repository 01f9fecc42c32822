"""A study's learners: the components that have a model, each with its own policies and jobs."""

from typing import NamedTuple

from app.store.learning.learner_key import FIRST_LEARNER, LearnerKey
from app.trial.assignment.rules import Rules, rules_for
from app.trial.learning.reward_model import RewardModel
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.resolved import ResolvedKeys


class StudyLearner(NamedTuple):
    """One of a study's models, under one version of its protocol."""

    key: LearnerKey
    component: str | None  # None in a study that has no components
    rules: Rules  # of an arm in which it learns, if there is one

    @property
    def keys(self) -> ResolvedKeys:
        """The keys under which it learns."""
        return self.rules.keys

    @property
    def model(self) -> RewardModel:
        """Its reward model."""
        return self.rules.model

    @property
    def shown_name(self) -> str | None:
        """Its component, or None if it is the study's only learner and so needs no name."""
        return self.component if self.rules.protocol.has_several_models else None

    def about(self, sentence: str) -> str:
        """Begin a sentence for staff with the learner's name, if the study has several."""
        return f"{self.shown_name}: {sentence}" if self.shown_name else sentence


def learners_of(study_id: str, protocol: Protocol) -> dict[str | None, StudyLearner]:
    """Return a protocol's learners by component, with the learning component's first."""
    _, *further = protocol.learning_components
    stored_names = [FIRST_LEARNER, *map(str, further)]
    return {
        component: StudyLearner(
            LearnerKey(study_id, name), component, rules_for(protocol, None, component)
        )
        for component, name in zip(protocol.learning_components, stored_names, strict=True)
    }


def other_terms(protocol: Protocol) -> dict[str, list[str]] | None:
    """Return the weights' names of each model after the first, or None if there is only one."""
    further = protocol.learners[1:]
    return {str(keys.component): RewardModel(protocol, keys).terms for keys in further} or None
