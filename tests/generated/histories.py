"""A seed's trial: a protocol, and the steps that phones and staff take, each at its time.

A trial is plain JSON. No step depends on an answer, so any of them can be left out.
"""

import json
from copy import deepcopy
from datetime import datetime, timedelta
from functools import partial
from itertools import count, islice
from random import Random

from tests.generated import dispatching, growth, learners, staff
from tests.generated.model.world import CHANGES, World
from tests.generated.phones import PhoneDay
from tests.generated.protocols import generate_protocol
from tests.generated.texting import TextedDay

# All but the first come just before clocks change: in North America, Europe or the South Pacific.
_STARTS = ["2027-01-03", "2026-10-29", "2027-03-11", "2027-03-25", "2027-04-01", "2027-11-04"]
# Each of these has found a fault, in the service or in the model. So they stay as they were.
FAULT_FINDERS = [66, 91, 117, 145, 147, 181, 263, 273, 306, 324, 345, 391, 472]
FIRST_TO_DISPATCH = 30  # the seeds before it stay as they were, too


def generate_trial(seed, without=()):
    """`without` names the protocol keys that a release does not have."""
    rng = Random(seed)
    protocol = _without(generate_protocol(rng), without)
    growth_rng = Random(f"growth {seed}")
    grows = "stages" not in without and growth_rng.random() < 0.5
    if grows:
        protocol = growth.grown(growth_rng, protocol)
    learners_rng = Random(f"learners {seed}")
    further = []
    may_get_learners = "has_model" not in without and seed not in FAULT_FINDERS
    if "components" in protocol and may_get_learners and learners_rng.random() < 0.4:
        protocol, further = learners.with_learners(learners_rng, protocol)
    dispatch_rng = Random(f"dispatch {seed}")
    may_dispatch = "dispatch" not in without and seed >= FIRST_TO_DISPATCH
    if may_dispatch and seed not in FAULT_FINDERS and dispatch_rng.random() < 0.35:
        protocol = dispatching.with_more_texts(dispatch_rng, protocol) or protocol
    starts_at = datetime.fromisoformat(f"{rng.choice(_STARTS)}T00:00Z")
    world = World(protocol)
    steps = [
        staff.enrolment(rng, world, f"p{n + 1}", starts_at) for n in range(rng.choice([2, 2, 3]))
    ]
    for step in steps:
        world.apply(step)
    steps += _by_staff(rng, world, starts_at, without)
    if grows:
        steps += growth.steps(growth_rng, world, partial(_any_time, growth_rng, world, starts_at))
    if further:
        any_time = partial(_any_time, learners_rng, world, starts_at)
        steps += learners.steps(learners_rng, further, any_time)
    opting_rng = Random(f"opting {seed}")
    if "opted_out" not in without and seed not in FAULT_FINDERS and opting_rng.random() < 0.5:
        steps += staff.opt_out(opting_rng, world, _any_time(opting_rng, world, starts_at))
    if world.dispatched():
        any_time = partial(_any_time, dispatch_rng, world, starts_at)
        steps += dispatching.steps(dispatch_rng, world, steps, any_time)
    steps.sort(key=_time)
    steps += _by_phones(rng, protocol, steps)
    steps.sort(key=_time)
    steps.append(staff.step(steps[-1]["now"] + timedelta(hours=rng.choice([0, 60])), "look"))
    trial = {"seed": seed, "starts_at": starts_at, "protocol": protocol, "steps": steps}
    return json.loads(json.dumps(trial, default=datetime.isoformat))


def dispatching_seeds(first, how_many):
    """The next seeds in whose trials the service keeps the time."""
    seeds = (seed for seed in count(first) if World(generate_trial(seed)["protocol"]).dispatched())
    return list(islice(seeds, how_many))


def _any_time(rng, world, starts_at):
    half_hours = rng.randrange(24, 48 * (world.protocol["days"] + 1))
    return starts_at + timedelta(minutes=30 * half_hours)


def _by_staff(rng, world, starts_at, without):
    any_time = partial(_any_time, rng, world, starts_at)
    steps = []
    for _ in range(rng.randrange(2, 8)):
        change = staff.change(rng, world, any_time())
        steps += change if _without(change, without) == change else []
    if rng.random() < 0.2:
        steps += staff.loss(rng, any_time())
    return [*steps, staff.step(any_time(), "look")]


def _by_phones(rng, protocol, staff_steps):
    """Phones go on as if the trial had not been shortened, and send a closing report after it."""
    enrolments = [step for step in staff_steps if step["do"] == "enrol"]
    changes = [step for step in staff_steps if step["do"] in CHANGES - {"enrol"}]
    steps = []
    for enrolment in enrolments:
        world, waiting, day = World(protocol), list(changes), 0
        for other in enrolments:
            world.apply(other)
        who, last_day = enrolment["who"], protocol["days"]
        while day <= last_day:
            day += 1
            while waiting and waiting[0]["now"] <= world.start_of(world.people[who], day):
                world.apply(waiting.pop(0))
            last_day = max(last_day, world.protocol["days"])
            seen = deepcopy(world)
            seen.protocol["days"] = last_day
            steps += PhoneDay(rng, seen, who, day).steps()
            steps += TextedDay(rng, seen, who, day).steps()
    return [step for step in steps if step["now"] >= enrolments[0]["now"]]


def _time(step):
    return step["now"]


def _without(value, names):
    if isinstance(value, list):
        return [_without(item, names) for item in value]
    if isinstance(value, dict):
        return {key: _without(item, names) for key, item in value.items() if key not in names}
    return value
