"""What a simulated person can say in answer to a question, and how they write it."""

from bisect import bisect_right

import numpy as np

from app.trial.protocol.dispatch_tables import Question

DECIMALS = 6  # of a number that is given as an answer


def as_an_answer(question: Question, value: float, uniform: float) -> float:
    """Return the reward of one of the two `answers` around the value, so that the mean is kept.

    Beyond the lowest or the highest answer, it is that one's.
    """
    rewards = sorted(set(question.answers.values()))
    place = bisect_right(rewards, value)
    below, above = rewards[max(place - 1, 0)], rewards[min(place, len(rewards) - 1)]
    return above if below + uniform * (above - below) < value else below


def reply_for(question: Question, reward: float) -> str:
    """Return the reply that gives this reward, which must be one that an answer can give."""
    if question.number:
        written = np.format_float_positional(reward, trim="-")
        return written + "0" * (len(written.partition(".")[2]) == 3)  # or it could be thousands
    return next(reply for reply, value in question.answers.items() if value == reward)
