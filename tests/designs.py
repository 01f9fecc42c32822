"""A design with three arms and two components, and short ways to play it."""

from contextlib import closing
from datetime import timedelta
from uuid import uuid4

from app.trial.protocol.new import check_protocol
from simulator.cli.population import load_populations
from simulator.client import ServiceClient
from simulator.http_trial import HttpTrial
from simulator.mishaps import Mishaps
from simulator.recruitment import draw_trial
from simulator.worlds.modelled import Variation
from tests.harness import ADMIN_KEY, START, Study, expect
from tests.sensing import SENSING, sensed
from tests.visitor import Visitor

ARMS = {
    "adaptive": {"share": 2},
    "coin": {"policy": "fixed", "fixed_probability": 0.5},
    "untreated": {"send": "never"},
}
COMPONENTS = {
    "walk": {"times_of_day": ["morning", "evening"]},
    "plan": {"times_of_day": ["evening"], "policy": "fixed", "fixed_probability": 0.5},
}
SITE = {"site": {"from": "attribute", "values": ["north", "south"], "default": "north"}}
WITH_ARMS = SENSING | {"state": SENSING["state"] | SITE, "arms": ARMS, "stratify_by": ["site"]}
WHOLE = WITH_ARMS | {"components": COMPONENTS}
# Two learners whose rewards have different scales, under one cap.
HYPERTENSION = {
    "design": "custom",
    "preset": "recommended-2",
    "reward": {"min": 0, "max": 1},
    "max_messages_per_day": 2,
    "state": {
        "home": {"min": 0, "max": 1},
        "adherence": {"from": "reward", "component": "pill", "window": 3},
        "recent_steps": {"from": "reward", "component": "walk", "window": 3, "scale": 1000},
    },
    "baseline": ["intercept", "adherence"],
    "components": {
        "pill": {"times_of_day": ["morning"]},
        "walk": {
            "times_of_day": ["noon", "evening"],
            "reward": {"min": 0, "max": 5000},
            "baseline": ["intercept", "home", "recent_steps"],
            "advantage": ["intercept", "home"],
        },
    },
}


def on_day(study, day):
    expect(study.set_clock(START + timedelta(days=day - 1, hours=13)), 200)


def ask(study, day, time_of_day, component=None, reward=None, who="p1", route="decisions"):
    body = {"day": day, "time_of_day": time_of_day, "component": component}
    return study.post(f"/participants/{who}/{route}", body | {"report": sensed(reward)})


def page(study, path="", key=ADMIN_KEY, **form):
    visitor, path = Visitor(study.service.url, key), study.path.removeprefix("/v1") + path
    with closing(visitor.http):
        return (visitor.post(path, **form) if form else visitor.get(path)).raise_for_status().text


def trial_of(keys, people, seed=0):
    protocol = check_protocol(keys)
    population = load_populations(None, protocol, Variation())
    return draw_trial(population, "minimal", people, protocol, seed)


def rehearse(service, keys, people, habits=None, seed=0):
    return play_over_http(service, trial_of(keys, people, seed), habits)


def play_over_http(service, trial, habits=None, study_id=None):
    """As `rebandit-sim run` does."""
    study = Study(service, study_id or uuid4().hex)
    with closing(ServiceClient(service.url, ADMIN_KEY, 4)) as client:
        player = HttpTrial(client, study.id, trial, habits or Mishaps())
        player.create_study()
        player.play(4, lambda: None)
    return study
