"""What a run of the scenarios assumes, with its defaults and the limits on its size."""

from collections.abc import Mapping
from typing import Annotated

from pydantic import Field

from app.trial.errors import Invalid
from app.trial.fields import Input, parse
from app.trial.protocol.protocol import Protocol

WORLDS = 6
MOST_PARTICIPANTS = 2_000
MOST_TRIALS = 1_000
_MOST_POINTS_IN_A_TRIAL = 1_000_000  # bounds the memory
_MOST_POINTS_IN_A_WORLD = 15_000_000  # bounds the time
_USUAL_PARTICIPANTS = 150
_USUAL_TRIALS = 100
_USUAL_EFFECT = 0.1
_ANY_MESSAGE = "message"  # the name of the effect in a design without components


class Assumptions(Input):
    """The size of a run, and what the team assumes of its participants."""

    participants: Annotated[int, Field(ge=1, le=MOST_PARTICIPANTS)]
    trials: Annotated[int, Field(ge=1, le=MOST_TRIALS)]  # in each world
    effect: dict[str, Annotated[float, Field(gt=0, le=10)]]  # by component, in sds of its reward
    habituation: Annotated[float, Field(ge=0, le=10)]  # also in sds
    half_life: Annotated[float, Field(ge=0.1, le=10_000)]  # in days
    dropping_out: Annotated[float, Field(ge=0, le=100)]  # in percent, as are the next two
    availability: Annotated[float, Field(ge=1, le=100)]
    significance_level: Annotated[float, Field(ge=0.001, le=50)]
    seed: Annotated[int, Field(ge=0, le=1_000_000_000)]

    @property
    def trials_in_all(self) -> int:
        """The number of trials in all worlds together."""
        return WORLDS * self.trials

    def as_options(self, protocol: Protocol) -> list[str]:
        """Return the options that give these assumptions to `rebandit-sim scenarios`."""
        return [
            f"--participants={self.participants}",
            f"--trials={self.trials}",
            *(
                f"--effect={name}={size}" if protocol.components else f"--effect={size}"
                for name, size in self.effect.items()
            ),
            f"--habituation={self.habituation}",
            f"--fading={self.half_life}",
            f"--leaving={self.dropping_out / 100}",
            f"--availability={self.availability / 100}",
            f"--alpha={self.significance_level / 100}",
            f"--seed={self.seed}",
        ]


def effect_names(protocol: Protocol) -> list[str]:
    """Return the names under which the design's hoped-for effects are given."""
    return list(protocol.components) or [_ANY_MESSAGE]


def suggested_assumptions(protocol: Protocol, earlier: Assumptions | None) -> Assumptions:
    """Return those of an earlier run, fitted to these components, or else the defaults."""
    earlier_effects = earlier.effect if earlier else {}
    effects = {name: earlier_effects.get(name, _USUAL_EFFECT) for name in effect_names(protocol)}
    if earlier:
        return earlier.model_copy(update={"effect": effects})
    participants = min(_USUAL_PARTICIPANTS, _most_participants(protocol))
    return Assumptions(
        participants=participants,
        trials=min(_USUAL_TRIALS, _most_trials(protocol, participants)),
        effect=effects,
        habituation=0,
        half_life=14,
        dropping_out=30,
        availability=100,
        significance_level=5,
        seed=0,
    )


def read_assumptions(typed: Mapping[str, str], protocol: Protocol) -> Assumptions:
    """Read a form's fields, such as "trials" and "effect.walk". Refuse a run that is too large."""
    fields: dict[str, object] = {
        name: typed[name] for name in Assumptions.model_fields if name in typed
    }
    fields["effect"] = {name: typed.get(f"effect.{name}", "") for name in effect_names(protocol)}
    assumptions = parse(Assumptions, fields, strict=False)
    if assumptions.participants > (most := _most_participants(protocol)):
        raise Invalid(
            "invalid_input",
            f"participants: must be at most {most:,} in a design with so many decision points",
        )
    if assumptions.trials > (most := _most_trials(protocol, assumptions.participants)):
        raise Invalid(
            "invalid_input",
            f"trials: must be at most {most:,} for so many participants, or it would take too long",
        )
    return assumptions


def _most_participants(protocol: Protocol) -> int:
    """Return how many participants one simulated trial of this design may have."""
    return max(_MOST_POINTS_IN_A_TRIAL // protocol.last_index, 1)


def _most_trials(protocol: Protocol, participants: int) -> int:
    """Return how many trials of this size each world may have."""
    return max(_MOST_POINTS_IN_A_WORLD // (participants * protocol.last_index), 1)
