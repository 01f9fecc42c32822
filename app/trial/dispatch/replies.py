"""What a participant's reply means."""

import re

from app.trial.keywords import Keyword, bare, keyword_of
from app.trial.protocol.dispatch_tables import Question
from app.trial.states.design import Range

__all__ = ["Keyword", "answer_in", "keyword_of"]

_NUMBER = re.compile(r"[-+]?(?:[0-9]{1,15}(?:\.[0-9]{1,15})?|\.[0-9]{1,15})")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}\.[0-9]{3}")  # "5.000", in much of the world


def answer_in(question: Question, text: str, reward_range: Range) -> float | None:
    """Return the reward that a reply gives, or None if it is no answer to this question.

    Letter case, spacing, accents and the punctuation around it do not matter. Nothing else is
    guessed: "1 or 2", "1?", "1,5" and a number outside the range are no answers.
    """
    reply = bare(text)
    if not question.number:
        rewards = {bare(answer): reward for answer, reward in question.answers.items()}
        return rewards.get(reply)
    if not _NUMBER.fullmatch(reply) or _MAYBE_THOUSANDS.fullmatch(reply):
        return None
    number = float(reply) + 0.0  # "-0" is 0
    return number if reward_range.min <= number <= reward_range.max else None
