"""What a study must say for the service to keep its time, and what can be amended of that."""

from datetime import datetime, timedelta
from itertools import pairwise, product
from random import Random

import pytest

from app.trial.assignment.outlook import outlooks
from app.trial.assignment.review import design_notes
from app.trial.dispatch.texts import choose_text
from app.trial.dispatch.times import check_notification_times
from app.trial.errors import Invalid
from app.trial.protocol.amendments import amended, merged
from app.trial.protocol.new import check_protocol
from app.trial.protocol.storage import CURRENT_FORMAT, document_of, read_document
from app.trial.schedule.points import A_MONDAY, WEEKDAYS
from tests.bilingual import BILINGUAL

THEME = {"factors": {"theme": {"shares": {"social": 1, "health": 1}}}}
SOCIAL = {"texts": {name: {"when": {"theme": "social"}} for name in BILINGUAL["texts"]}}
TWO = {"components": {"walk": {"times_of_day": ["morning"]}, "dose": {}}}
OWN_THEME = {"arms": {"a": {}, "b": {"factors": {"theme": {"shares": {"calm": 1}}}}}}


def texting(*changes):
    keys = BILINGUAL
    for change in changes:
        keys = merged(keys, change)
    return keys


def times(**by_time_of_day):
    return {"dispatch": {"times": by_time_of_day}}


def text(words):
    return {"texts": {"walk": {"text": words}}}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ([{"ahead_days": 2}], "ahead_days: with `dispatch`"),
        ([{"expires_after_minutes": 0}], "at least 1"),
        ([{"dispatch": None}], "texts: it needs `dispatch`"),
        ([{"dispatch": None, "texts": None}], "question: it needs `dispatch`"),
        ([{"triggered": True, "times_of_day": []}], "dispatch: it needs `times_of_day`"),
        ([{"components": {"a": {}, "b": {"triggered": True} | times()}}], "b.dispatch: it needs"),
        ([{"arms": {"a": times(), "b": {}}}], "arms.a.dispatch: unknown key"),
        ([times(evening=None)], "give a time for evening"),
        ([times(noon="12:00")], "noon is not among the times_of_day"),
        ([times(morning="9am")], "dispatch.times.morning: must be a time such as"),
        ([times(morning=9)], "must be a time such as"),
        ([times(morning="09:00-09:00")], "must end after it starts"),
        ([times(morning="08:00-10:00, 09:00")], "a minute twice"),
        ([times(evening="23:00-01:00")], "runs into the next day"),
        ([times(morning="19:00")], r"morning \(19:00\) must come before evening"),
        ([{"day_starts_at": "10:00"}], "in a day that starts at 10:00"),
        ([times(morning="15:01")], r"after morning \(15:01\) and after evening"),
        ([times(morning="01:00", evening="23:00")], r"morning \(01:00\) on the next day"),
        ([TWO], r"morning \(09:00\) in dose and after morning \(09:00\) in walk"),
        ([{"texts": None}], "texts: there is none for a message;"),
        ([{"texts": {"paseo": None}}], "none for a message where language is es"),
        ([THEME, SOCIAL], "language is en and theme is health"),
        ([OWN_THEME, {"texts": {"walk": {"when": {"theme": "calm"}}}}], "is en, in the arm a"),
        ([{"messages": {"tip": 1, "joke": 1}, "texts": {"walk": {"when": {"message": "tip"}}}}],
         "message is joke"),
        ([SOCIAL], "texts.walk.when.theme: it must be a factor"),
        ([{"texts": {"walk": {"when": {"language": "fr"}}}}], "fr is not among en, es"),
        ([{"factors": {"language": {"shares": {"en": 1}}}}], "could be a factor or an attribute"),
        ([text("Hello {first_name}")], "'{first_name}' is no placeholder"),
        ([text("Hello {{name}}")], "is no placeholder"),
        ([text("{name}!")], "must not be blank"),
        ([text("a\x00b")], "U\\+0000"),
        ([text("x" * 1_601)], "too long"),
        ([text("x" * 1_501 + "{name}")], "kept for a name"),
        ([text("🙂" * 801)], "too long"),
        *(([{"question": {"answers": {word: 1}}}], "reserved word") for word in
          ("Yes", "stop", "End.", "opt out", "INFO")),
        ([{"question": {"answers": {"a lot": 1, "Alot": 0}}}], "only in case or spacing"),
        ([{"question": {"answers": {"sí": 1, "Si!": 0}}}], "only in accents or punctuation"),
        ([{"question": {"answers": {"Yes!": 1}}}], "reserved word"),
        ([{"question": {"answers": {"sí": 1}}, "keywords": {"opt_in": ["SI"]}}], "one meaning"),
        ([{"keywords": {"opt_out": ["9"]}}], "have a letter"),
        ([{"keywords": {"opt_out": ["help"]}}], "is taken"),
        ([{"keywords": {"opt_out": ["alto"], "opt_in": ["ALTO"]}}], "is taken"),
        ([{"question": {"answers": {"3": 2}}}], "answers.3: 2 lies outside"),
        ([{"question": {"unanswered": -1}}], "unanswered: -1 lies outside"),
        ([{"question": {"number": True}}], "either `answers` or number"),
        ([{"question": {"text_by": {"language": {"fr": "Et alors?"}}}}], "fr is not en or es"),
    ],
)  # fmt: skip
def test_a_design_that_could_not_be_sent_or_answered_is_refused(changes, cause):
    with pytest.raises(Invalid, match=cause):
        check_protocol(texting(*changes))


def test_the_papers_design_cannot_be_dispatched():
    with pytest.raises(Invalid, match='it needs design = "custom"'):
        check_protocol(times(morning="09:00", evening="18:00"))


@pytest.mark.parametrize(
    "changes",
    [
        [times(morning="15:00")],  # one question closes as the next is asked
        [times(evening="23:00-01:00"), {"day_starts_at": "04:00"}],
        [THEME, SOCIAL, {"factors": {"theme": {"shares": {"health": 0}}}}],
        [{"texts": None, "send": "never"}],
        [TWO, {"components": {"walk": {"weekdays": ["sunday"]}, "dose": {"weekdays": ["monday"]}}}],
        [TWO, {"arms": {"a": {}, "b": {}}},
         {"components": {"walk": {"only_in": ["a"]}, "dose": {"only_in": ["b"]}}}],
        [THEME, {"factors": {"theme": {"shares_by": {"language": {"es": {"social": 1}}}}}},
         {"texts": {"paseo": {"when": {"theme": "social"}}}}],
    ],
)  # fmt: skip
def test_what_nobody_can_meet_needs_no_text_and_is_no_overlap(changes):
    protocol = check_protocol(texting(*changes))

    assert (
        read_document(document_of(protocol), CURRENT_FORMAT).model_dump() == protocol.model_dump()
    )


def test_a_study_without_dispatch_is_stored_without_its_keys():
    document = document_of(check_protocol({"components": {"walk": {}}}))

    assert not any(f'"{name}"' in document for name in ("dispatch", "texts", "question"))


def test_only_dispatched_points_expire_by_default_and_are_asked_about():
    mixed = check_protocol(texting({"components": {"walk": {}, "urge": {"triggered": True}}}))
    walk, urge = (mixed.keys_for(None, name) for name in ("walk", "urge"))

    assert mixed.dispatched == ["walk"]
    assert (walk.expires_after_minutes, walk.question.open_minutes) == (30, 180)
    assert (urge.expires_after_minutes, urge.question, urge.dispatch) == (None, None, None)
    assert check_protocol(BILINGUAL).expires_after_minutes == 30


def test_the_reviews_messages_a_week_allow_for_the_drawn_times():
    keys = texting({"send": "always", "min_minutes_between_messages": 600})

    (outlook,) = outlooks(check_protocol(keys))

    assert outlook.messages_a_week == pytest.approx(7 + 7 / 2, abs=0.3)  # none before 19:00


def test_questions_are_refused_just_if_a_calendar_shows_two_open_together():
    refused = 0
    for seed in range(120):
        rng = Random(seed)
        components = {name: _asking_component(rng) for name in "ab"}
        keys = texting({"question": None, "dispatch": None, "days": 15, "components": components})
        if _can_overlap(components, 15):
            refused += 1
            with pytest.raises(Invalid, match="open at the same time"):
                check_protocol(keys)
        else:
            check_protocol(keys)
    assert 30 < refused < 90


def _asking_component(rng):
    minutes = {"after_minutes": rng.choice([0, 60, 900, 1_500])}
    minutes["open_minutes"] = rng.choice([60, 120, 240, 600, 1_500])
    return {
        "times_of_day": ["morning"],
        "weekdays": rng.sample(WEEKDAYS, rng.choice([1, 2, 7])),
        "every_days": rng.choice([1, 2]),
        "question": {"text": "Well?", "number": True, **minutes},
    } | times(morning=", ".join(f"{hour}:00" for hour in rng.sample(range(24), 2)))


def _can_overlap(components, days):
    for shift in range(7):
        periods = []
        for (name, keys), day in product(components.items(), range(days)):
            date = A_MONDAY + timedelta(days=shift + day)
            if WEEKDAYS[date.weekday()] in keys["weekdays"] and day % keys["every_days"] == 0:
                for clock in keys["dispatch"]["times"]["morning"].split(", "):
                    asked = datetime.strptime(f"{date} {clock}Z", "%Y-%m-%d %H:%M%z")
                    asked += timedelta(minutes=keys["question"]["after_minutes"])
                    closes = asked + timedelta(minutes=keys["question"]["open_minutes"])
                    periods.append((asked, closes, (name, day)))
        for one, other in product(periods, repeat=2):
            if one[2] != other[2] and one[0] < other[1] and other[0] < one[1]:
                return True
    return False


def test_texts_are_accepted_just_if_every_message_has_one():
    values = {"language": ["en", "es"], "theme": ["social", "health"]}
    values["time_of_day"] = ["morning", "evening"]
    messages = [dict(zip(values, one, strict=True)) for one in product(*values.values())]
    accepted = 0
    for seed in range(100):
        rng = Random(seed)
        whens = [
            {name: rng.choice(values[name]) for name in rng.sample(list(values), rng.randint(1, 2))}
            for _ in range(5)
        ]
        texts = {f"t{number}": {"text": "Hi", "when": when} for number, when in enumerate(whens)}
        keys = texting(THEME) | {"texts": texts}
        if not all(any(when.items() <= one.items() for when in whens) for one in messages):
            with pytest.raises(Invalid, match="there is none for a message"):
                check_protocol(keys)
            continue
        accepted += 1
        protocol = check_protocol(keys)
        for one in messages:
            point = protocol.schedule.point_at(1, one["time_of_day"])
            chosen = choose_text(protocol, "s", "p", point, {"theme": one["theme"]}, one, [])
            assert texts[chosen]["when"].items() <= one.items()
    assert 20 < accepted < 80


def test_texts_wordings_and_times_can_be_amended():
    versions = [check_protocol(BILINGUAL)]
    for changes in (
        {"texts": {"walk": None, "stroll": {"text": "A stroll?"}}},
        {"texts": {"paseo": {"when": {"language": None}}}},
        {"question": {"text": "Did you stroll?", "text_by": None, "answers": {"sí": 1}}},
        times(morning="7:30 – 8:00"),
    ):
        versions.append(amended(versions, changes))

    last = versions[-1]
    assert all(old.model_dump() != new.model_dump() for old, new in pairwise(versions))
    assert {name: one.when for name, one in last.texts.items()} == {"paseo": {}, "stroll": {}}
    assert last.question.answers == {"1": 1, "2": 0, "sí": 1}
    assert last.dispatch.times == {"morning": "07:30-08:00", "evening": "18:00-20:00"}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"texts": {"paseo": None}}, "language is es"),
        ({"state": {"language": {"values": ["en", "es", "fr"]}}}, "language is fr"),
        ({"reward": {"max": 0.5}}, "lies outside"),
        (times(morning="17:00"), "open at the same time"),
        ({"dispatch": None, "texts": None, "question": None}, "cannot be added or removed"),
        ({"question": None}, "cannot be added or removed"),
        ({"question": {"answers": {"1": 0}}}, "only its wording"),
        ({"question": {"answers": {"1": None}}}, "only its wording"),
        ({"question": {"unanswered": 0}}, "only its wording"),
        ({"question": {"open_minutes": 60}}, "only its wording"),
    ],
)
def test_an_amendment_is_checked_alike_and_keeps_what_the_reward_means(changes, cause):
    with pytest.raises(Invalid, match=cause):
        amended([check_protocol(BILINGUAL)], changes)


@pytest.mark.parametrize(
    ("own", "cause"),
    [
        ({"morning": "19:00"}, "must come before"),
        ({"morning": "16:00"}, "open at the same time"),
        ({"morning": "00:30", "evening": "23:00"}, "on the next day"),
    ],
)
def test_a_participants_own_times_are_held_to_the_same_rules(own, cause):
    protocol = check_protocol(texting({"components": {"secret": {}}}))

    check_notification_times(protocol, {"morning": "19:00", "evening": "22:00"})
    with pytest.raises(Invalid, match=cause) as refusal:
        check_notification_times(protocol, own)
    assert "secret" not in refusal.value.detail


@pytest.mark.parametrize(
    ("changes", "note"),
    [
        ([{"texts": {"all": {"text": "Hi"}}}], "name no language, so people get them"),
        ([{"question": {"text_by": None}}], "same wording where language is en or es"),
        ([{"state": {"steps": {"min": 0, "max": 9}}}], "no default for steps"),
        ([{"keywords": None}], "only English words such as STOP opt out"),
        ([{"question": {"answers": {"No": 0}}}], "“yes” to question goes to the inbox"),
        ([{"question": {"after_minutes": 300}}], "after evening can fall after the day's end"),
        (
            [
                {"factors": {"theme": {"shares": {"social": 1, "health": 0}}}},
                {"texts": {"fit": {"text": "Hi", "when": {"theme": "health", "language": "en"}}}},
            ],
            "never sent: fit.",
        ),
    ],
)
def test_a_likely_mistake_gets_one_note(changes, note):
    keys = texting({"keywords": {"opt_out": ["PARAR"]}}, *changes)

    (given,) = design_notes(check_protocol(keys), keys)

    assert note in given
