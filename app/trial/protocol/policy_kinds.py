"""The policies that a protocol can name. Their formulas are in `assignment/policies.py`."""

from typing import Literal, NamedTuple

PolicyName = Literal["rebandit", "blr", "fixed", "budget"]


class PolicyKind(NamedTuple):
    """What a policy says of itself, so that no other code goes by its name."""

    learns: bool  # from rewards, in the nightly update
    personalises: bool  # it has weights for each participant
    sentence: str  # for staff, about a study that has it
    phrase: str  # for staff, about an arm or a component that has it


POLICY_KINDS: dict[PolicyName, PolicyKind] = {
    "rebandit": PolicyKind(
        learns=True,
        personalises=True,
        sentence="It learns how much a message helps each participant, borrowing from the others.",
        phrase="a learned probability",
    ),
    "blr": PolicyKind(
        learns=True,
        personalises=False,
        sentence="It learns how much a message helps, with one model for everyone.",
        phrase="a learned probability",
    ),
    "fixed": PolicyKind(
        learns=False,
        personalises=False,
        sentence="The probability of a message is fixed, and is not learned.",
        phrase="a fixed probability",
    ),
    "budget": PolicyKind(
        learns=False,
        personalises=False,
        sentence="A day's messages are spread over its points, however many those are.",
        phrase="a budget",
    ),
}
LEARNING_POLICIES = [name for name, kind in POLICY_KINDS.items() if kind.learns]
