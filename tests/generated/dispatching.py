"""The keys by which the service keeps the time, added to a generated protocol, and amendments."""

from tests.generated import staff
from tests.generated.protocols import SITES

# Each time of day has hours of its own, so any choice is in order whenever the day starts.
_TIMES = {
    "morning": ["08:00", "07:30-09:00", "08:00, 08:45"],
    "noon": ["13:00", "12:00-13:30"],
    "evening": ["19:00", "18:00-20:00", "23:15"],
}
_OWN_TIMES = {"morning": ["07:00", "09:00"], "noon": ["13:00"], "evening": ["18:00", "23:30"]}
_NAMES = [None, "A", "{name} & {0}"]
_ANSWERS = {"none": 0, "Some": 4, "a lot": 9}


def scheduled_tables(protocol):
    """The components that have times of day or, without components, the study if it has."""
    tables = protocol.get("components", {None: protocol})
    return {name: keys for name, keys in tables.items() if keys.get("times_of_day")}


def with_dispatch(rng, protocol):
    """The protocol with some or all of its scheduled points dispatched; None if none can be."""
    tables = scheduled_tables(protocol)
    if protocol.get("design") != "custom" or not tables:
        return None
    protocol["ahead_days"] = 0
    if None in tables or rng.random() < 0.5:
        times = [time for keys in tables.values() for time in keys["times_of_day"]]
        protocol["dispatch"] = _dispatch(rng, times)
        dispatched = list(tables)
    else:
        dispatched = rng.sample(list(tables), rng.randint(1, len(tables)))
        for name in dispatched:
            tables[name]["dispatch"] = _dispatch(rng, tables[name]["times_of_day"])
    if rng.random() < 0.75:  # in one component only, so that no two questions overlap
        is_for_all = len(dispatched) == 1 and rng.random() < 0.5
        (protocol if is_for_all else tables[rng.choice(dispatched)])["question"] = _question(rng)
    protocol["texts"] = {
        "plain": {"text": "Time for a walk?"},
        "named": {"text": "Time for a walk, {name}?"},
        "local": {"text": "The park is open.", "when": {"site": rng.choice(SITES)}},
    }
    if rng.random() < 0.5:
        protocol["keywords"] = {"opt_out": ["PARAR"], "opt_in": ["SEGUIR"]}
    return protocol


def with_more_texts(rng, protocol):
    """As `with_dispatch`, with texts that fit only some messages, and perhaps more questions."""
    if not with_dispatch(rng, protocol):
        return None
    tables = scheduled_tables(protocol)
    name, keys = rng.choice(list(tables.items()))
    whens = [{"time_of_day": keys["times_of_day"][0]}]
    whens += [{"component": name}] * bool(name)
    whens += [{"message": "tip"}] * ("messages" in protocol)
    whens += [{"tone": "dry"}] * ("tone" in protocol.get("factors", ()))
    if "dispatch" in protocol | keys:
        for number, when in enumerate(whens):
            protocol["texts"][f"only-{number}"] = {"text": f"Tip {number}.", "when": when}
    dispatched = [keys for keys in tables.values() if "dispatch" in protocol | keys]
    for keys in dispatched:
        if "reward" in keys:  # every answer must lie in its range
            highest = max(keys["reward"]["max"], *_ANSWERS.values())
            keys["reward"] = keys["reward"] | {"max": highest}
    times = [time for keys in dispatched for time in keys["times_of_day"]]
    if len(dispatched) > 1 and len(times) == len(set(times)):
        for keys in dispatched:
            keys["question"] = _question(rng) | {"after_minutes": rng.choice([0, 30])}
            keys["question"]["open_minutes"] = rng.choice([20, 90])
    return protocol


def steps(rng, world, earlier_steps, any_time):
    """Amendments, and perhaps a restore or an erasure. Enrolments get what texting needs."""
    for enrolment in (step for step in earlier_steps if step["do"] == "enrol"):
        body = enrolment["body"]
        body |= {"contact": contact(rng), "notification_times": own_times(rng, world)}
        if rng.random() < 0.2:  # so that some of their points lie before it
            body["start_date"] = enrolment["now"].date().isoformat()
    made = [
        staff.step(any_time(), "amend_study", changes=dispatch_amendment(rng, world.protocol))
        for _ in range(rng.randrange(3))
    ]
    if rng.random() < 0.2 and all(step["do"] != "backup" for step in earlier_steps):
        made += staff.loss(rng, any_time())
    if rng.random() < 0.1:
        made.append(staff.step(any_time(), "erase", "p2"))
    return made


def contact(rng):
    return {"name": rng.choice(_NAMES)}


def own_times(rng, world):
    times = {name: rng.choice(_OWN_TIMES[name]) for name in world.times_of_day()}
    if "evening" in times and world.protocol.get("day_starts_at") == "04:00":
        times["evening"] = rng.choice([times["evening"], "02:30"])  # which clocks skip or repeat
    return times if rng.random() < 0.35 else None


def dispatch_amendment(rng, protocol):
    """The changes of one amendment to the texts, the keywords, a question or the times."""
    choices = [{"texts": {"plain": None, "new": {"text": "How about some air?"}}}]
    choices.append({"keywords": {"opt_out": ["BAJA", "no más"]}})
    for name, keys in {None: protocol, **protocol.get("components", {})}.items():
        own = []
        if "dispatch" in keys:
            own.append({"dispatch": _dispatch(rng, keys["dispatch"]["times"])})
        if "question" in keys:
            own.append({"question": {"text": "How far did you walk, {name}?"}})
        choices += [{"components": {name: changes}} if name else changes for changes in own]
    return rng.choice(choices)


def _dispatch(rng, times_of_day):
    return {"times": {time: rng.choice(_TIMES[time]) for time in times_of_day}}


def _question(rng):
    question = {
        "text": "How much did you walk?",
        "after_minutes": rng.choice([0, 30, 120, 420]),
        "open_minutes": rng.choice([20, 90, 180]),
    }
    question |= rng.choice([{"answers": _ANSWERS}, {"number": True}])
    if rng.random() < 0.5:
        question["unanswered"] = 0
    if rng.random() < 0.3:
        question["text_by"] = {"site": {"south": "¿Cuánto caminó?"}}
    return question
