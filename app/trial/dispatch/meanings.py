"""What the service can make of a reply, or of the lack of one."""

from typing import Literal

Meaning = Literal[
    "answer", "unanswered", "opt_out", "opt_in", "help", "not_understood", "second_answer",
    "no_question", "not_taken", "unknown_number",
]  # fmt: skip

# The replies that go to the inbox, each with the words that tell staff why.
FOR_STAFF: dict[Meaning, str] = {
    "help": "it asks for help",
    "not_understood": "it is no answer to the open question",
    "second_answer": "its point has a reward already",
    "no_question": "no question was open",
    "not_taken": "the study is closed, the person has withdrawn, or its reward is out of range",
    "unknown_number": "its number belongs to no participant",
}
