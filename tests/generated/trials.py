"""Play a trial and judge it; and shrink one that breaks a rule."""

import json
from datetime import UTC, datetime
from random import Random

from tests.generated import checks
from tests.generated.model.flips import choose_flip, judge_flip
from tests.generated.model.judge import Judge
from tests.generated.player import ProtocolRefused, playing, study_seed

# The model does not know their defaults.
_NEEDED_BY_THE_MODEL = (
    "days", "design", "times_of_day", "components", "learning_component", "triggered",
    "max_points_per_day", "stages", "dispatch", "texts", "state",
)  # fmt: skip


def judge_trial(stage, trial, flipping=True):
    """Its findings. The point whose draw was flipped is noted in the trial, for a replay."""
    judge = Judge(trial["protocol"])
    with playing(stage, trial) as player:
        for number, step in enumerate(trial["steps"]):
            judge.hear(number, step, player.play(step))
        further = checks.FOR_EVERY_RELEASE + checks.FOR_THE_WORKING_TREE * (not stage.commit)
        findings = judge.findings + [found for check in further for found in check(player)]
    if flipping and (point := _point_to_flip(trial, judge.ledger)):
        trial["flip"] = [point.who, point.index]
        findings += judge_flip(judge.ledger, point, _play_flipped(stage, trial, point))
    return findings


def shrink(stage, trial, finding, most_plays=120):
    """A shorter trial with the same kind of finding, and that finding."""
    flipping = finding.step is None and "draw" in finding.kind
    plays = 0

    def keep_if_it_fails(smaller):
        nonlocal trial, finding, plays
        if plays >= most_plays:
            return False
        plays += 1
        try:
            found = judge_trial(stage, smaller, flipping)
        except ProtocolRefused:
            return False
        same = [other for other in found if other.kind == finding.kind]
        if same:
            trial, finding = smaller, same[0]
        return bool(same)

    if finding.step is not None:
        keep_if_it_fails(trial | {"steps": trial["steps"][: finding.step + 1]})
    for who in sorted({step["who"] for step in trial["steps"] if "who" in step}):
        others = [step for step in trial["steps"] if step.get("steps", [step])[0].get("who") != who]
        keep_if_it_fails(trial | {"steps": others})
    size = len(trial["steps"])
    while size := size // 2:
        for start in reversed(range(0, len(trial["steps"]), size)):
            keep_if_it_fails(
                trial | {"steps": trial["steps"][:start] + trial["steps"][start + size :]}
            )
    for name in sorted(trial["protocol"].keys()):
        rest = {key: value for key, value in trial["protocol"].items() if key != name}
        if name not in _NEEDED_BY_THE_MODEL:
            keep_if_it_fails(trial | {"protocol": rest})
    return trial, finding


def as_text(trial):
    """JSON, with a line for each step."""
    head = json.dumps({name: value for name, value in trial.items() if name != "steps"})
    steps = ",\n".join(f"  {json.dumps(step)}" for step in trial["steps"])
    return f'{head[:-1]}, "steps": [\n{steps}\n]}}'


def _point_to_flip(trial, ledger):
    if "flip" in trial:
        point = ledger.points.get(tuple(trial["flip"]))
        return point if point and point.is_randomised else None
    races = [step for step in trial["steps"] if step["do"] == "race"]
    open_races = [race for race in races if any(step != race["steps"][0] for step in race["steps"])]
    until = (
        datetime.fromisoformat(open_races[0]["now"])
        if open_races
        else datetime.max.replace(tzinfo=UTC)
    )
    return choose_flip(ledger, Random(trial["seed"]), until)


def _play_flipped(stage, trial, point):
    stage.call("force_draw", study_seed(trial), point.who, point.index, 1 - point.action)
    try:
        with playing(stage, trial) as player:
            for step in trial["steps"]:
                player.play(step, watching=False)
            return player.export()
    finally:
        stage.call("free_draws")
