"""What is allowed in texts and questions, but is probably a mistake."""

from collections.abc import Iterator

from app.trial.keywords import bare
from app.trial.protocol.dispatch_checks import path_of
from app.trial.protocol.dispatch_tables import Question
from app.trial.protocol.dispatch_timing import timed_slots
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.text_checks import Choices, categories_of, sending_places
from app.trial.schedule.windows import DAY_MINUTES
from app.trial.wording import plain

_MOST_NAMED = 5


def dispatch_notes(protocol: Protocol) -> Iterator[str]:
    """Warn of texts and questions that miss their people, and of states that nobody may send."""
    if not protocol.dispatched:
        return
    places = [Choices(protocol, keys) for _, keys in sending_places(protocol)]
    if unused := [
        text_id
        for text_id, text in protocol.texts.items()
        if not any(choices.allow(text.when) for choices in places)
    ]:
        yield f"No message can get these texts, so they are never sent: {_named(unused)}."
    yield from _language_notes(protocol)
    yield from _reply_notes(protocol)
    for timed in timed_slots(protocol, {}):
        latest = max(window[-1] for window in timed.windows)
        if timed.question and latest + timed.question.after_minutes >= DAY_MINUTES:
            yield (
                f"The {path_of(protocol, timed.slot.component, 'question')} after "
                f"{timed.slot.time_of_day} can fall after the day's end. Nothing is sent after "
                "someone's last day, so that day's reward would be missing."
            )
    if not any(component in protocol.dispatched for component in protocol.learning_components):
        return
    if unknown := [name for name, rule in protocol.reported_states.items() if rule.default is None]:
        yield (
            f"There is no default for {plain(unknown)}. Until a participant's value is posted to "
            "their /state, the points that need it are unavailable, and bring no message."
        )


def _language_notes(protocol: Protocol) -> Iterator[str]:
    """Warn of a text or a question that ignores an attribute whose every value has own texts."""
    questions = _questions_by_path(protocol)
    for attribute, values in categories_of(protocol).items():
        named_values = {text.when.get(attribute) for text in protocol.texts.values()}
        divides_texts = named_values >= set(values)
        if divides_texts and None in named_values:
            for_all = [name for name, text in protocol.texts.items() if attribute not in text.when]
            yield (
                f"These texts name no {attribute}, so people get them whatever theirs is: "
                f"{_named(for_all)}."
            )
        for path, question in questions.items():
            alike = [value for value in values if value not in question.text_by.get(attribute, ())]
            if len(alike) > 1 and (divides_texts or attribute in question.text_by):
                yield (
                    f"{path} has the same wording where {attribute} is {' or '.join(alike)}. To "
                    f"word it for each, give {path}.text_by.{attribute}."
                )


def _reply_notes(protocol: Protocol) -> Iterator[str]:
    """Warn of replies that people are likely to send, and that would only reach the inbox."""
    questions = _questions_by_path(protocol)
    for path, question in questions.items():
        if {"no", "y"} & set(map(bare, question.answers)):
            yield (
                f"A reply of “yes” to {path} goes to the inbox, and gives no reward: SMS providers "
                "reserve that word, so it cannot be an answer. Ask for 1 or Y."
            )
    named = {name for text in protocol.texts.values() for name in text.when}
    named |= {name for question in questions.values() for name in question.text_by}
    attributes = [name for name in categories_of(protocol) if name in named]
    if attributes and not (protocol.keywords and protocol.keywords.opt_out):
        yield (
            f"The wording differs by {plain(attributes)}, but only English words such as STOP opt "
            "out. If people write in another language, give its words as keywords.opt_out, or "
            "their texts go on until staff read the inbox."
        )


def _questions_by_path(protocol: Protocol) -> dict[str, Question]:
    """Return each question that is asked, by where it was written."""
    return {
        path_of(protocol, component, "question"): question
        for component in protocol.dispatched
        if (question := protocol.keys_for(None, component).question)
    }


def _named(text_ids: list[str]) -> str:
    """List the first few ids, and count the rest."""
    further = len(text_ids) - _MOST_NAMED
    return plain(text_ids[:_MOST_NAMED]) + (f" and {further} more" if further > 0 else "")
