"""The keys by which the service keeps the time, added to a generated protocol, and amendments."""

from tests.generated.protocols import SITES

# Each time of day has hours of its own, so any choice is in order whenever the day starts.
_TIMES = {
    "morning": ["08:00", "07:30-09:00", "08:00, 08:45"],
    "noon": ["13:00", "12:00-13:30"],
    "evening": ["19:00", "18:00-20:00", "23:15"],
}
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
    return protocol


def dispatch_amendment(rng, protocol):
    """The changes of one amendment to the texts, a question's wording or the times."""
    choices = [{"texts": {"plain": None, "new": {"text": "How about some air?"}}}]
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
