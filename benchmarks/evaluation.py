"""Whether `rebandit evaluate` can be trusted, in synthetic trials whose truth is known.

python -m benchmarks.evaluation size [TRIALS [FIRST_SEED]]
python -m benchmarks.evaluation power [TRIALS [FIRST_SEED]]
python -m benchmarks.evaluation time
"""

import math
import sys
import time
from typing import NamedTuple

import numpy as np
from scipy.stats import binomtest
from threadpoolctl import threadpool_limits

from app.service.evaluation.answers import USUAL_RERUNS
from app.service.evaluation.gain import GainSums, RewardedPoints
from app.service.evaluation.rerunning import Rerunner
from app.trial.protocol.new import check_protocol
from benchmarks.recorded_trial import RecordedTrial
from simulator.testbed.synthetic import default_cohort
from simulator.trial import FIRST_DAY
from simulator.worlds.paper import ENVIRONMENTS, draw_participants
from simulator.worlds.scripted import ScriptedParticipant

PEOPLE = 30
DAYS = 21
ENTRY_DAYS = 5  # people enter over so many days
RERUNS = 19  # the fewest with which p can be 0.05
FIXED_PROBABILITY = 0.5
REWARDS_KNOWN = 0.9
PRESETS = ("paper", "recommended-2")


class World(NamedTuple):
    """What a message does, in standard deviations of the noise."""

    name: str
    effect: float
    between_people: float = 0.0  # the effect's standard deviation
    by_state: float = 0.0  # how much more it does at home than away
    yes_or_no: bool = False  # such a trial also has a cap of one message a day


ALIKE = (World("no effect", 0.0), World("one effect for all, yes or no", 0.2, yes_or_no=True))
DIFFERENT = (
    World("people differ", 0.1, between_people=0.5),
    World("home matters", 0.1, by_state=0.5),
)


def protocol_for(preset, world):
    """Return a protocol with one state, whose scale suits the world's rewards."""
    middle, sd = (0.5, 0.5) if world.yes_or_no else (0.0, 1.0)
    wide = {"mean": 0.0, "sd": 0.3 * sd}
    keys = {
        "design": "custom",
        "preset": preset,
        "days": DAYS,
        "times_of_day": ["morning", "evening"],
        "reward": {"min": 0, "max": 1} if world.yes_or_no else {"min": -8, "max": 8},
        "noise_variance": sd**2,
        "state": {"home": {"min": 0, "max": 1}},
        "baseline": {"intercept": {"mean": middle, "sd": sd}, "home": wide},
        "advantage": {"intercept": wide, "home": wide},
    }
    if preset == "paper":  # its own values, in these units
        keys |= {"random_effects_variance": 0.01 * sd**2, "first_reward_sd": sd}
        keys |= {"allocation": {"b": 21.053 / sd}}
    return check_protocol(keys | ({"max_messages_per_day": 1} if world.yes_or_no else {}))


def script(world, rng, effects):
    """Yield a person's states and rewards, and add each point's true effect to `effects`.

    People differ in their level and in how often they are at home. Their mood drifts, which the
    model knows nothing of, and so does the fall of their rewards over time.
    """
    level = 0.5 * rng.normal()
    own_effect = world.effect + world.between_people * rng.normal()
    share_at_home = rng.uniform(0.2, 0.8)
    mood = 0.0
    reward = None
    while True:
        home = int(rng.random() < share_at_home)
        action = yield {"home": home}, reward
        mood = 0.8 * mood + 0.2 * rng.normal()
        without = level + mood + 0.3 * home - 0.005 * len(effects)
        effect = own_effect + world.by_state * (home - 0.5)
        if world.yes_or_no:
            effects.append(effect / 2)
            reward = float(rng.random() < 0.45 + 0.3 * math.tanh(without) + action * effect / 2)
        else:
            effects.append(effect)
            reward = without + action * effect + rng.normal()
        if rng.random() > REWARDS_KNOWN:
            reward = None


def play(preset, world, seed):
    """Return a trial's record, and the true effect at each of its people's points."""
    rng = np.random.default_rng([seed, PRESETS.index(preset), *world.name.encode()])
    effects = [[] for _ in range(PEOPLE)]
    people = [ScriptedParticipant("", FIRST_DAY, script(world, rng, own)) for own in effects]
    entry_days = [number % ENTRY_DAYS for number in range(PEOPLE)]
    return RecordedTrial(protocol_for(preset, world), people, entry_days, rng).play(), effects


def gain_and_truth(record, effects):
    """Return the estimated gain over the fixed probability, and this trial's true gain."""
    points = [point for point in record.points if point.reward]
    people = np.array([point.person for point in points])
    table = np.array([(one.day, one.probability, one.action, one.reward.value) for one in points])
    sums = GainSums(FIXED_PROBABILITY)
    for person in np.unique(people):
        sums.add(RewardedPoints(*table[people == person].T), table[people != person, -1].mean())
    true_effects = [effects[point.person][point.step - 1] for point in points]
    return sums.estimate(), np.mean((table[:, 1] - FIXED_PROBABILITY) * true_effects)


def rejections(record, seed):
    """Return whether each contrast gets p ≤ 0.05. One rerun as extreme settles that it does not."""
    rerunner = Rerunner(record)
    return [
        all(rerunner.rerun(contrast, seed, number) < observed for number in range(RERUNS))
        for contrast, observed in rerunner.replay().scores.items()
    ]


def with_margin(flags):
    """Write the share of these that are true, with its exact 95% interval."""
    low, high = binomtest(int(np.sum(flags)), len(flags)).proportion_ci()
    return f"{np.mean(flags):.1%} ({low:.1%} to {high:.1%})"


def print_trials(label, rejected, gains):
    """Print how often each test rejected, and how the gain's estimates and intervals did."""
    between_people, by_state = np.transpose(rejected)
    errors = [gain.estimate - truth for gain, truth in gains]
    covered = [gain.ci_low <= truth <= gain.ci_high for gain, truth in gains]
    print(
        f"{label}, {len(gains)} trials\n"
        f"  rejected between people {with_margin(between_people)}, "
        f"by the state {with_margin(by_state)}\n"
        f"  true gain {np.mean([truth for _, truth in gains]):.4f}, bias {np.mean(errors):+.4f} "
        f"± {1.96 * np.std(errors, ddof=1) / math.sqrt(len(errors)):.4f}, "
        f"covered {with_margin(covered)}",
        flush=True,
    )


def simulate(worlds, trials, first_seed):
    """Play and evaluate so many trials in each world under each preset, and print the results."""
    all_rejected = []
    all_gains = []
    for world in worlds:
        for preset in PRESETS:
            rejected = []
            gains = []
            for seed in range(int(first_seed), int(first_seed) + int(trials)):
                record, effects = play(preset, world, seed)
                rejected.append(rejections(record, seed))
                gains.append(gain_and_truth(record, effects))
            print_trials(f"{world.name}, {preset}", rejected, gains)
            all_rejected += rejected
            all_gains += gains
    print_trials("all of these", all_rejected, all_gains)
    print(f"{time.process_time():.0f} processor seconds")


def size(trials=150, first_seed=0):
    """Print the results where neither people nor states differ in the effect."""
    simulate(ALIKE, trials, first_seed)


def power(trials=30, first_seed=0):
    """Print the results where people differ, and where the state matters."""
    simulate(DIFFERENT, trials, first_seed)


def timing(reruns=3):
    """Print the processor time of a rerun of the MiWaves design, with 120 people and 30 days."""
    for preset in PRESETS:
        protocol = check_protocol({"preset": preset})
        people = draw_participants(default_cohort(), ENVIRONMENTS["minimal"], 120, 30, 0)
        record = RecordedTrial(protocol, people, [0] * 120, np.random.default_rng(0)).play()
        began = time.process_time()
        rerunner = Rerunner(record)
        rerunner.replay()
        prepared = time.process_time()
        tests = rerunner.contrasts
        for contrast in tests:
            for number in range(int(reruns)):
                rerunner.rerun(contrast, 0, number)
        each = (time.process_time() - prepared) / len(tests) / int(reruns)
        print(
            f"{preset}: {prepared - began:.2f} s to prepare, and {each:.3f} s a rerun, which is "
            f"{each * len(tests) * USUAL_RERUNS:.0f} s for {len(tests)} tests of {USUAL_RERUNS}",
            flush=True,
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        {"size": size, "power": power, "time": timing}[sys.argv[1]](*sys.argv[2:])
