"""The rules that always hold, on generated trials. `make soak` judges many more."""

import json

import pytest

from tests.generated.histories import FAULT_FINDERS, dispatching_seeds, generate_trial
from tests.generated.receiver import Receiver
from tests.generated.stage import full_name, open_stage
from tests.generated.trials import as_text, judge_trial, shrink

FAULTY_RELEASE = "4ef9aaad50a7e3e279b35bf59ce700138005885d"  # 0.3.0
SHORT_WITH_DISPATCH = [85, 115]
QUICK_SEEDS = [*range(7), *SHORT_WITH_DISPATCH]
CLOSED_WHILE_SENDING = [144]
SLOW_SEEDS = [*range(7, 30), *FAULT_FINDERS, *CLOSED_WHILE_SENDING, *dispatching_seeds(50, 8)]


@pytest.fixture(scope="module")
def server_url(create_database):
    with create_database() as url:
        yield url


@pytest.fixture(scope="module")
def stage(server_url):
    with open_stage(server_url) as opened:
        yield opened


@pytest.mark.parametrize(
    "seed", [*QUICK_SEEDS, *(pytest.param(seed, marks=pytest.mark.slow) for seed in SLOW_SEEDS)]
)
def test_a_generated_trial_breaks_no_rule(stage, seed):
    trial = generate_trial(seed)
    if findings := judge_trial(stage, trial):
        short, finding = shrink(stage, trial, findings[0], most_plays=60)
        pytest.fail(
            f"Rule {finding.rule}: {finding.kind}: {finding.detail}\n"
            f"Save this trial, and run make soak ARGS='--replay FILE':\n{as_text(short)}",
            pytrace=False,
        )


def test_the_quick_trials_include_some_with_dispatch():
    assert [dispatching_seeds(seed, 1)[0] for seed in SHORT_WITH_DISPATCH] == SHORT_WITH_DISPATCH


@pytest.mark.slow
@pytest.mark.parametrize(
    ("copies", "kind"),
    [(0, "a message is not sent"), (2, "a message is sent again after it was accepted")],
)
def test_a_lost_or_doubled_text_is_found(stage, monkeypatch, copies, kind):
    news = Receiver.news
    monkeypatch.setattr(Receiver, "news", lambda receiver: news(receiver) * copies)

    findings = judge_trial(stage, generate_trial(SHORT_WITH_DISPATCH[0]), flipping=False)

    assert kind in [finding.kind for finding in findings]


@pytest.mark.slow
def test_a_released_fault_is_found_shrunk_and_replayed(server_url):
    if not full_name(FAULTY_RELEASE):
        pytest.skip("release 0.3.0 is not in this copy's git history")
    with open_stage(server_url, FAULTY_RELEASE) as release:
        trials = (generate_trial(seed, release.lacks) for seed in range(30))
        trial, finding = next(
            (trial, finding)
            for trial in trials
            for finding in judge_trial(release, trial, flipping=False)
            if finding.rule == 1
        )
        short, _ = shrink(release, trial, finding, most_plays=15)
        replayed = judge_trial(release, json.loads(as_text(short)), flipping=False)

    assert len(short["steps"]) < len(trial["steps"]) / 2
    assert finding.kind in [found.kind for found in replayed]
