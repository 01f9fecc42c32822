"""Decisions, updates and every kind of change, in any order: the trial always verifies."""

import os
from datetime import date, timedelta

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from app.service.audit.fingerprints import take_fingerprint
from app.store.audit.staff_actions import Actor
from tests.harness import START, expect, report
from tests.messy import assert_verifies

pytestmark = pytest.mark.slow

PEOPLE = ["p1", "p2", "p3"]
someone = st.sampled_from(PEOPLE)
some_day = st.integers(-1, 6).map(lambda days: str(START.date() + timedelta(days)))
amendments = st.one_of(
    st.fixed_dictionaries({key: values})
    for key, values in {
        "days": st.integers(2, 12),
        "policy": st.sampled_from(["fixed", "rebandit"]),
        "action_cost": st.floats(0, 2),
        "allocation": st.fixed_dictionaries({"upper": st.floats(0.5, 1)}),
        "late_hours": st.floats(0, 24),
        "timezone": st.just("Asia/Tokyo"),
        "warm_up": st.none() | st.just({"days": 2, "participants": 3}),
        "messages": st.none() | st.just({"tip": 1, "fact": 2}),
        "update_every_days": st.integers(1, 3),
    }.items()
)
corrections = st.one_of(
    st.fixed_dictionaries({key: values})
    for key, values in {
        "start_date": some_day,
        "timezone": st.sampled_from(["Pacific/Honolulu", "Asia/Tokyo", "UTC"]),
        "consent_end_date": st.none() | some_day,
        "notification_times": st.just({"morning": "07:00"}),
    }.items()
)


class Trial(RuleBasedStateMachine):
    """It keeps its own account of who is stopped, apart from the service's."""

    def __init__(self, service, seen):
        super().__init__()
        self.study, self.seen = (
            service.study(
                days=8,
                hyperparameter_every_days=3,
                covariance="diagonal",
                state={"lately": {"from": "reward", "window": 4}},
                baseline={"lately": {"mean": 0, "sd": 1}},
            ),
            seen,
        )
        self.now, self.answers, self.fingerprints = START, {}, []
        self.paused, self.withdrawn = {}, set()  # the first by whom, None for all, until when
        self.closed = False
        for who in PEOPLE[1:]:
            self.study.enrol(who)
        for _ in range(3):
            self.half_a_day([3, 0, 2], late=None)

    def done(self, name, response):
        assert response.status_code in (200, 201, 202, 409, 422), response.text
        self.seen.update([name] if response.is_success else [])
        return response.is_success

    @rule(rewards=st.lists(st.integers(0, 3), min_size=3, max_size=3), late=st.none() | someone)
    def half_a_day(self, rewards, late):
        for who, reward in zip(PEOPLE, rewards, strict=True):
            status = self.study.get(f"/participants/{who}/status")
            index = 2 * status["day"] - (self.now.hour < 12)
            response = (self.study.send if who == late else self.study.decide)(
                index, report(reward), who
            )
            if self.done("report", response) and response.status_code == 201:
                assert not self.closed
                assert who not in self.withdrawn
                if who != late:
                    today = date.fromisoformat(status["start_date"]) + timedelta(status["day"] - 1)
                    stopped = any(str(today) < self.paused.get(w, "") for w in (who, None))
                    assert response.json()["available"] != stopped
                    self.answers[who, index] = reward, response.json()
                    path = f"/participants/{who}/decisions/{index}/delivery"
                    expect(self.study.post(path, {"status": "failed"}), 201)
        self.now += timedelta(hours=12)
        expect(self.study.set_clock(self.now), 200)

    @rule(who=someone, back=st.integers(0, 5), value=st.floats(0, 3), correction=st.booleans())
    def reward(self, who, back, value, correction):
        for index in sorted(index for own, index in self.answers if own == who)[-1 - back :][:1]:
            send = self.study.correct if correction else self.study.reward
            self.done("reward", send(index, value, who))

    @rule(kind=st.sampled_from(["posterior", "hyperparameters"]))
    def update(self, kind):
        self.done("update", self.study.post("/updates", {"kind": kind, "reason": "a test"}))

    @rule(who=someone, until=st.none() | some_day)
    def pause(self, who, until):
        if self.done("pause", self.study.staff("pause", who, until=until)):
            self.paused[who] = until or "for ever"

    @rule(
        who=someone,
        action=st.sampled_from(["resume", "withdraw", "reinstate", "exclude", "include"]),
    )
    def change_participant(self, who, action):
        if not self.done(action, self.study.staff(action, who)):
            return
        if action == "resume":
            self.paused.pop(who, None)
        elif action in ("withdraw", "reinstate"):
            (self.withdrawn.add if action == "withdraw" else self.withdrawn.discard)(who)

    @rule(who=someone, values=corrections)
    def amend_participant(self, who, values):
        self.done("amend", self.study.staff("amend", who, **values))

    @rule(who=st.sampled_from(PEOPLE[1:]))
    def erase(self, who):
        assert self.done("erase", self.study.staff("erase", who, confirm=who))
        self.withdrawn.add(who)
        self.answers = {key: value for key, value in self.answers.items() if key[0] != who}

    @rule(action=st.sampled_from(["reopen", "resume", "pause", "close"]))
    def change_study(self, action):
        if not self.done(f"{action} study", self.study.change(action)):
            return
        if action in ("close", "reopen"):
            self.closed = action == "close"
        else:
            self.paused[None] = "for ever" if action == "pause" else ""

    @rule(changes=amendments)
    def amend_protocol(self, changes):
        self.done("amend protocol", self.study.amend(**changes))

    @rule()
    def fingerprint(self):
        runtime = self.study.service.runtime
        line = take_fingerprint(runtime, Actor("a test"), runtime.study(self.study.id), None)
        self.fingerprints.append(line)

    @invariant()
    def the_latest_answer_still_stands(self):
        for (who, index), (reward, answer) in list(self.answers.items())[-1:]:
            assert expect(self.study.decide(index, report(reward), who), 200) == answer

    def teardown(self):
        self.half_a_day([1, 2, 3], late=None)
        assert self.study.count("decisions") == len(self.answers)
        for line in self.fingerprints[:1] or [None]:
            assert_verifies(self.study, line)


def test_any_sequence_verifies(service):
    examples = int(os.environ.get("FUZZ_EXAMPLES", "10"))
    options = settings(max_examples=examples, stateful_step_count=25, phases=[Phase.generate])

    run_state_machine_as_test(lambda: Trial(service, set()), settings=options)


def test_one_sequence_in_which_every_kind_of_step_succeeds(service):
    trial = Trial(service, seen := set())
    trial.fingerprint()
    trial.reward("p2", back=1, value=0.5, correction=True)
    trial.update("hyperparameters")
    trial.amend_protocol({"action_cost": 1})
    trial.amend_participant("p1", {"timezone": "Asia/Tokyo"})
    trial.pause("p1", until=None)
    for action in ("withdraw", "reinstate", "resume", "exclude", "include"):
        trial.change_participant("p1", action)
        trial.half_a_day([1, 2, 3], late="p3")
    trial.erase("p2")
    for action in ("pause", "close", "reopen", "resume"):
        trial.change_study(action)
        trial.half_a_day([3, 2, 1], late=None)
    trial.teardown()

    assert len(seen) == 16
