"""How the tables name one of a study's models."""

from typing import NamedTuple

# Stands for the protocol's `learning_component`, so that no row of a released study had to change.
FIRST_LEARNER = ""


class LearnerKey(NamedTuple):
    """The two columns that identify a model. A further model has its component's name."""

    study_id: str
    learner: str = FIRST_LEARNER
