"""How many people an archive is about, in the same words wherever that is said."""

from typing import NamedTuple


class HeadCount(NamedTuple):
    """Everyone who was enrolled. The first three are those of the CONSORT diagram."""

    included: int
    excluded: int
    erased: int
    always_excluded: int  # such as test phones

    def __str__(self) -> str:
        enrolled = self.included + self.excluded + self.erased
        parts = [f"{self.included:,} included in the data for analysis"]
        if self.excluded:
            parts.append(f"{self.excluded:,} excluded (listed in participants.csv)")
        if self.erased:
            parts.append(f"{self.erased:,} erased (only counted)")
        sentence = f"Participants: {enrolled:,} enrolled, of whom {', '.join(parts)}."
        if self.always_excluded:
            sentence += (
                f" Left out of that count and of the data: {self.always_excluded:,} marked as "
                "excluded from the start, as test phones are."
            )
        return sentence
