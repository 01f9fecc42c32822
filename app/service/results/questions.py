"""Which comparisons a study's design calls for, and how `rebandit analyze` is asked for each."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from app.analysis.trial_file import KINDS_AS_FACTOR
from app.service.results.topics import keys_in_each_arm
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.resolved import ResolvedKeys

Compared = Literal["arms", "kinds", "levels"]


class Question(NamedTuple):
    """A comparison that a design calls for. Its options are the arms, the kinds or the levels."""

    compares: Compared
    factor: str | None  # what `--factor` is given
    is_still_drawn: bool = True  # whether the latest protocol draws between two options or more
    retired: frozenset[str] = frozenset()  # the options that only earlier versions drew
    stage: str | None = None  # whose arms are compared, in place of the first arms

    @property
    def arguments(self) -> list[str]:
        """The arguments that ask `rebandit analyze` for this comparison."""
        if self.factor:
            return ["--factor", self.factor]
        if self.stage:
            return ["--stage", self.stage]
        return ["--arms" if self.compares == "arms" else "--by-message"]


def questions_of(versions: Sequence[Protocol], component: str | None) -> Iterator[Question]:
    """Yield what has had two options or more in these versions of a protocol, the latest last."""
    latest_version = versions[-1]
    arms = [arm for arm in latest_version.arms if latest_version.exists_in(arm, component)]
    if len(arms) > 1:
        yield Question("arms", None)
    for name, stage in latest_version.stages.items():
        if any(map(stage.takes, arms)) or not latest_version.arms:
            yield Question("arms", None, stage=name)
    sending = [
        [keys for keys in keys_in_each_arm(version, component) if keys.can_send]
        for version in versions
    ]
    ever = [keys for version in sending for keys in version]
    for factor in dict.fromkeys([None, *(name for keys in ever for name in keys.factors)]):
        options = {option for keys in ever for option in _options(keys, factor)}
        if len(options) < 2:
            continue
        latest = [_options(keys, factor) for keys in sending[-1]]
        yield Question(
            compares="levels" if factor else "kinds",
            factor=factor or (None if _suits_by_message(ever) else KINDS_AS_FACTOR),
            is_still_drawn=any(len(drawn) > 1 for drawn in latest),
            retired=frozenset(options.difference(*latest)),
        )


def _options(keys: ResolvedKeys, factor: str | None) -> list[str]:
    """Return the levels of the factor, or else the kinds of message, that these keys can draw."""
    if factor is None:
        return list(keys.messages or ())
    return list(keys.factors[factor].normalised_shares) if factor in keys.factors else []


def _suits_by_message(all_keys: list[ResolvedKeys]) -> bool:
    """Whether `--by-message` compares the kinds, which needs one on every randomised message.

    Otherwise they are compared only with each other, as a factor's levels are.
    """
    if any(KINDS_AS_FACTOR in keys.factors for keys in all_keys):
        return True  # `--factor` would read that factor, and not the kinds
    kinds = [_options(keys, None) for keys in all_keys if keys.randomises]
    return all(kinds) and len(set().union(*kinds)) > 1
