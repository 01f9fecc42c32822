"""Of everyone who is enrolled, those who count in a test of messages or of a factor's levels."""

from collections.abc import Mapping
from dataclasses import dataclass

from app.trial.errors import Invalid
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.resolved import ResolvedKeys


@dataclass(frozen=True)
class CountedArms:
    """The arms in which chance decides the message, or the factor's level.

    A protocol without arms counts as having one, named None.
    """

    shares: Mapping[str | None, int]
    all_shares: int  # the sum over all open arms, counted or not

    @property
    def is_everyone(self) -> bool:
        """Whether every open arm counts."""
        return sum(self.shares.values()) == self.all_shares

    def counted(self, enrolled: int) -> int:
        """Return how many of so many participants are in these arms, rounded down."""
        return enrolled * sum(self.shares.values()) // self.all_shares

    def enrolled_for(self, counted: int) -> int:
        """Return the fewest participants of whom so many are in these arms."""
        return -(-counted * self.all_shares // sum(self.shares.values()))

    def figures(self, enrolled: int) -> dict[str, int]:
        """Return a sample size as fields of `--json`."""
        figures = {"participants": enrolled, "counted": self.counted(enrolled)}
        if not self.is_everyone:
            figures["enrolled"] = enrolled  # a released field, which `participants` now repeats
        return figures

    def in_words(self, enrolled: int) -> str:
        """Return a sample size as the subject of a sentence, with how many count unless all do."""
        if self.is_everyone:
            return f"{enrolled:,} participants"
        return (
            f"{enrolled:,} participants in all, of whom the {self.counted(enrolled):,} in "
            f"{' and '.join(map(str, self.shares))} count,"
        )


def counted_arms(protocol: Protocol, component: str | None, factor: str | None) -> CountedArms:
    """Return the open arms that draw the component's message, or else this factor's level."""

    def is_randomised(keys: ResolvedKeys) -> bool:
        """Return whether an arm with these keys draws the message, or the factor's level."""
        if factor:
            return keys.send != "never" and factor in keys.factors
        return keys.send == "randomised"

    open_shares: dict[str | None, int] = {None: 1}
    if protocol.arms:
        open_shares = dict(protocol.open_shares().items())
    shares = {
        arm: share
        for arm, share in open_shares.items()
        if is_randomised(protocol.keys_for(arm, component))
    }
    if not shares:
        drawn = f"a level of {factor}" if factor else "whether to send this message"
        raise Invalid("invalid_input", f"for nobody who is enrolled does chance decide {drawn}")
    return CountedArms(shares, sum(open_shares.values()))
