"""What an evaluation is asked, and what it answers."""

from datetime import datetime
from typing import Annotated, Literal

from pydantic import Field

from app.service.answers import Answer
from app.trial.fields import WHOLE, Input, OptionalReason

USUAL_PROBABILITY = 0.5
USUAL_RERUNS = 199
MOST_RERUNS = 9_999
USUAL_SEED = 1


class NewEvaluation(Input):
    """Which model's learning to evaluate, and against what."""

    component: str | None = Field(default=None, description="By default, the learning one.")
    probability: float = Field(
        default=USUAL_PROBABILITY, ge=0, le=1, description="The fixed one to compare with."
    )
    reruns: Annotated[int, Field(ge=0, le=MOST_RERUNS), WHOLE] = Field(
        default=USUAL_RERUNS, description="For each test of personalisation. 0 makes no test."
    )
    seed: Annotated[int, Field(ge=0, le=2**31 - 1), WHOLE] = Field(
        default=USUAL_SEED, description="Of the reruns' draws."
    )
    reason: OptionalReason = None


class Gain(Answer):
    """The mean reward of a point under learning, less that under the fixed probability."""

    estimate: float
    standard_error: float
    ci_low: float
    ci_high: float
    p_value: float
    participants: int
    points: int = Field(description="Those that a learning policy randomised, with a reward.")
    mean_reward: float = Field(description="At those points.")
    mean_probability: float = Field(description="At those points.")


class AgainstFixed(Answer):
    """Whether learning did better than a fixed probability."""

    gain: Gain | None
    conclusion: str = Field(description="In words, or why there is no estimate.")
    warnings: list[str]
    leaves_out: list[str] = Field(description="What the gain does not count.")
    better_comparison: str | None = Field(description="With an arm that has a fixed probability.")


class ResamplingTest(Answer):
    """Whether the policy differed more than chance would have made them."""

    between: Literal["people", "states"]
    state: str | None
    probability_difference: float = Field(description="From the average's, as a mean size.")
    score: float = Field(description="The same for the estimated effect. It is what is tested.")
    in_reruns: list[float] = Field(description="Each rerun's score.")
    as_extreme: int = Field(description="How many of those are at least as large.")
    p_value: float
    conclusion: str

    @property
    def title(self) -> str:
        """The test's name, as a heading."""
        return f"By {self.state}" if self.state else "Between people"


class Personalisation(Answer):
    """Whether the learner really personalised."""

    tests: list[ResamplingTest]
    why_not: str | None = Field(description="If there is no test.")
    replay_gap: float | None = Field(
        description="The mean distance of the replayed probabilities from the recorded ones."
    )
    warnings: list[str]
    notes: list[str] = Field(description="What was measured, and what the reruns hold fixed.")


class EvaluationResult(Answer):
    """The answers to both questions, from one snapshot of the study."""

    against_fixed: AgainstFixed
    personalisation: Personalisation
    policy_version: int = Field(description="The latest at the time.")
    software_version: str


class EvaluationStatus(Answer):
    """What an evaluation was asked, and how far it has got. It tells nothing of its result."""

    id: int
    component: str | None
    probability: float
    reruns: int
    seed: int
    status: Literal["running", "finished", "stopped", "failed"]
    progress: float = Field(description="From 0 to 1.")
    started_by: str
    started_at: datetime = Field(description="In real time. It has the data until then.")
    failure: str | None


class Evaluation(EvaluationStatus):
    """An evaluation of one model's learning."""

    result: EvaluationResult | None = Field(description="Once it has finished.")
