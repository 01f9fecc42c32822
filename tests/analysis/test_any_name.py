"""Any name that a protocol accepts survives the export and `analyze`.

Each trial is analysed twice: from its export, and from a table with plain names that the test
writes from what the service answered.
"""

import csv
import io
import json
from random import Random

import pandas as pd
import pytest

from tests.commands import rebandit
from tests.harness import expect

AWKWARD = [
    "n/a", "NA", "null", "none", "nan", ".", "-", ".a", "#N/A", "+extra", "-5", "=1+1", "@home",
    "'quoted", '="x"', 'say "hi"', "a,b", "a;b", "a*b", "a+b", "~x", "C(x)", "1,5", "yes", "y",
    "e\u0301", "\u00e9", "Event name",
]  # fmt: skip
TAKEN = [
    "message", "message_probability", "rebandit_message", "arm", "Arm", "protocol_version",
    "excluded", "reward_revision", "component", "step", "stratum", "day", "reward", "id", "policy",
    "factor_tone", "factor_tone_probability", "outcome_mood", "kind", "group",
]  # fmt: skip
PEOPLE, DAYS = 18, 5


def chosen_names(seed):
    """Over the seeds, each taken name is a state's, and each awkward one has several roles."""
    rng = Random(seed)
    names = {role: sorted(rng.sample(AWKWARD, 2)) for role in ("kinds", "arms", "components")}
    names["values"] = sorted(AWKWARD[seed::8])[:3]
    names["levels"] = rng.sample(AWKWARD, 2)
    names["factor"], names["outcome"] = ("tone", "mood") if seed % 2 else rng.sample(AWKWARD, 2)
    names["states"] = [*rng.sample(AWKWARD, 2), *TAKEN[seed::8]]
    return names


def protocol_with(names):
    category, *numbers = names["states"]
    return {
        "design": "custom",
        "days": DAYS,
        "policy": "fixed",
        "fixed_probability": 0.6,
        "reward": {"min": 0, "max": 9},
        "outcomes": {names["outcome"]: {"min": 0, "max": 9}},
        "state": {category: {"values": names["values"]}}
        | {name: {"min": 0, "max": 1} for name in numbers},
        "times_of_day": ["day"],
        "messages": dict.fromkeys(names["kinds"], 1),
        "factors": {names["factor"]: {"shares": dict.fromkeys(names["levels"], 1)}},
        "arms": {name: {} for name in names["arms"]},
        "components": {name: {} for name in names["components"]},
    }


def play(study, names, rng):
    """The first component's points, with plain names in the same order as the awkward ones."""
    arms = {f"q{n}": study.enrol(f"q{n}")["arm"] for n in range(PEOPLE)}
    category, *numbers = names["states"]
    expect(study.staff("exclude"), 200)
    for day in range(1, DAYS + 1):
        study.go_to(2 * day - 1)
        for who, arm in arms.items():
            value = rng.randrange(len(names["values"]))
            state = {category: names["values"][value]} | {name: rng.random() for name in numbers}
            body = {"day": day, "time_of_day": "day", "component": names["components"][0]}
            asked = study.post(
                f"/participants/{who}/decisions", body | {"report": {"state": state}}
            )
            decision, reward, further = expect(asked, 201), rng.uniform(0, 9), rng.uniform(0, 9)
            outcomes = {names["outcome"]: further}
            expect(study.reward(decision["index"], reward, who, outcomes=outcomes), 201)
            row = {"id": who, "arm": f"a{names['arms'].index(arm)}", "reward": reward}
            row |= {"further": further, "s0": f"v{value}"}
            row |= {f"s{n}": state[name] for n, name in enumerate(numbers, start=1)}
            row |= {
                name: decision[name] for name in ("action", "probability", "message_probability")
            }
            if decision["action"]:
                level = names["levels"].index(decision["factors"][names["factor"]]["level"])
                row |= {"message": f"k{names['kinds'].index(decision['message'])}"}
                row |= {"f": f"l{level}", "f_probability": 0.5}
            yield row


def figures(path, *options):
    found = json.loads(rebandit("analyze", path, "--json", *options).stdout)
    rows = [row for part in ("effects", "differences", "controls") for row in found.get(part, ())]
    return [value for row in rows for value in row.values() if not isinstance(value, str)]


@pytest.mark.parametrize("seed", range(8))
def test_an_export_gives_what_the_same_trial_with_plain_names_gives(service, tmp_path, seed):
    names = chosen_names(seed)
    study = service.study(**protocol_with(names))
    plain, export = tmp_path / "plain.csv", tmp_path / "export.csv"
    pd.DataFrame(play(study, names, Random(seed))).to_csv(plain, index=False)
    export.write_bytes(service.http.get(f"{study.path}/export.csv").content)
    dictionary = csv.reader(
        io.StringIO(service.http.get(f"{study.path}/export.dictionary.csv").text)
    )
    states = [name.removeprefix("'") for name, meaning in dictionary if "The state at" in meaning]
    controls = (
        "--controls=" + ",".join(states),
        "--controls=" + ",".join(f"s{n}" for n in range(len(states))),
    )
    further = (
        f"--outcome=outcome_{names['outcome']}"
        if names["outcome"] in states
        else f"--outcome={names['outcome']}"
    )
    questions = [
        ([controls[0], f"--moderators={states[0]}"], [controls[1], "--moderators=s0"]),
        (["--by-message"], ["--by-message"]),
        ([f"--factor={names['factor']}"], ["--factor=f"]),
        (["--arms"], ["--arms"]),
        ([further], ["--outcome=further"]),
    ]

    for awkward, usual in questions:
        found = figures(export, f"--component={names['components'][0]}", *awkward)
        assert found == pytest.approx(figures(plain, *usual)), (awkward, names)
