"""A whole trial through crashes and cuts. It must come out exactly as it does undisturbed.
So must a short one with events and offline phones. A third loses its database, and goes on from a
backup. In the last ones, the service sends the texts itself.

python -m tests.faults.run [--pooler] [FAULTS [PARTICIPANTS [DAYS [SEED]]]]
"""

import random
import sys
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from itertools import cycle
from threading import Event

from threadpoolctl import threadpool_limits

from app.service.dispatch.dispatcher import CROWD
from app.trial.protocol.new import default_protocol
from simulator.client import ServiceClient
from simulator.http_trial import HttpTrial
from simulator.in_process import play_in_process
from simulator.mishaps import Mishaps
from simulator.policies import with_changes
from simulator.testbed.synthetic import default_cohort
from simulator.trial import Trial
from simulator.worlds.paper import ENVIRONMENTS, draw_participants
from tests.disks import WHY_NOT, can_mount
from tests.faults import loss, texting, timed
from tests.faults.rig import Rig
from tests.harness import ADMIN_KEY, PATIENCE_SECONDS
from tests.processes import output, run

FAULTS = (
    "kill_in_mid_update",
    "lose_an_answer",
    "kill_an_instance",
    "restart_postgres",
    "cut_client_connections",
    "crash_postgres",
    "cut_database_connections",
    *["fill_the_disk"] * can_mount(),
)
POOLED_FAULTS = (*FAULTS, "kill_the_pooler")
STUDY = "/v1/studies/faults"
# Changes that leave every decision as it is: both zones have their day between two updates.
HABITS = Mishaps(time_zones=["UTC", "Europe/Berlin"], travellers=0.5, corrections=0.5)


class Safety:
    """After each evening's last point, it pauses the study, amends it and resumes it."""

    def __init__(self, client, points_a_day):
        self._client, self._points_a_day = client, points_a_day
        self._point = self.changes = 0

    def on_point(self):
        self._point += 1
        if self._point % self._points_a_day == 0:
            why = {"reason": "the nightly review"}
            amendment = {"changes": {"late_hours": 7 + self.changes % 2}} | why
            for route, body in (("pause", why), ("amendments", amendment), ("resume", why)):
                self._client.post(f"{STUDY}/{route}", body)
                self.changes += 1


class Saboteur:
    """Strikes at random points of the trial, one fault at a time, while its clients go on."""

    def __init__(self, rig, rng, kinds, faults, points, points_a_day, pool):
        moments = sorted(rng.sample(range(1, points - points_a_day), faults))
        self._plan = deque(zip(moments, cycle(kinds), strict=False))
        self._rig, self._pool, self._points_a_day = rig, pool, points_a_day
        self._point, self._running = 0, None
        self.struck = Counter()

    def on_point(self):
        self._point += 1
        while self._plan and self._plan[0][0] <= self._point:
            fault = self._plan[0][1]
            at_update = fault == "kill_in_mid_update"
            if at_update and self._point % self._points_a_day:
                return  # it waits for the evening's last point, which an update follows
            self._plan.popleft()
            self.finish()
            armed = Event()
            self._running = self._pool.submit(getattr(self._rig, fault), *[armed.set] * at_update)
            self.struck[fault] += 1
            if at_update:
                assert armed.wait(PATIENCE_SECONDS)
                return

    def finish(self):
        if self._running:
            self._running.result()


def fault_run(faults=120, participants=120, days=30, seed=0, pooled=False):
    def new_trial(days=days):
        people = draw_participants(
            default_cohort(), ENVIRONMENTS["minimal"], participants, days, seed
        )
        return Trial(with_changes(default_protocol(), days=days), seed, people)

    rng, undisturbed = random.Random(seed), new_trial()
    with threadpool_limits(1):
        course = play_in_process(undisturbed).of()
    with ExitStack() as stack:
        rig = Rig(rng, stack, pooled)
        client = stack.enter_context(
            closing(ServiceClient(rig.proxy.url, ADMIN_KEY, 8, attempts=40))
        )
        pool = stack.enter_context(ThreadPoolExecutor(1))
        kinds = POOLED_FAULTS if pooled else FAULTS
        saboteur = Saboteur(
            rig, rng, kinds, faults, 2 * days * participants, 2 * participants, pool
        )
        player = HttpTrial(client, "faults", new_trial(), HABITS)
        player.create_study()
        client.post(f"{STUDY}/alerts", {"webhook_url": rig.webhook_url})
        safety = Safety(client, 2 * participants)
        played = player.play(8, lambda: (saboteur.on_point(), safety.on_point()))
        saboteur.finish()
        changes = len(list(client.items(f"{STUDY}/changes")))
        assert changes == played.changes + safety.changes, "a change was lost or recorded twice"
        line = client.post(f"{STUDY}/close", {"reason": "the end"})["fingerprint"]
        verified = output(
            run("rebandit", "verify", "faults", "--fingerprint", line, database_url=rig.url)
        )
        stored = rig.database.sql(
            "SELECT participant_id, index, action, probability, seed FROM decisions ORDER BY 1, 2"
        )

        fields = ("index", "action", "probability", "seed")
        answered = sorted((a.participant_id, *map(a.decision.get, fields)) for a in played.answers)
        assert answered == stored, "an acknowledged decision was lost, changed or doubled"
        actions = [action for person in undisturbed.participants for action in person.actions]
        assert [row[2:4] for row in stored] == list(
            zip(actions, course.probabilities.ravel(), strict=True)
        )
        nights = [job["night"] for job in played.jobs if job["status"] == "succeeded"]
        assert len(set(nights)) == len(played.jobs) == days + 2, "a night was lost or run twice"
        assert played.policy["version"] == days + 1
        lost_answers, retried = rig.proxy.lost_answers, len(client.retries)
        anytime = [kind for kind in kinds if kind != "kill_in_mid_update"]
        by_the_clock = timed.timed_run(
            rig,
            client,
            lambda points: Saboteur(rig, rng, anytime, faults // 4, points, 1, pool),
            people=max(participants // 4, 3),
            days=max(days // 5, 3),
        )
        restored = loss.loss_run(rig, client, new_trial(loss.DAYS))
        output(run("rebandit", "verify", "faults", "--fingerprint", line, database_url=rig.url))
    return {
        **saboteur.struck,
        "faults": saboteur.struck.total(),
        "answers lost after their commit": lost_answers,
        "requests retried": retried,
        "updates that were run again": sum(job["attempts"] > 1 for job in played.jobs),
        "decisions, all as in an undisturbed trial": len(stored),
        "changes, each recorded once": changes,
        "nights, each with one update": len(nights),
        "alerts sent without the database": rig.outage_alerts() if can_mount() else WHY_NOT,
        **by_the_clock,
        **restored,
        "verify": " ".join(verified.split()),
    }


def _print(title, results):
    print(title)
    for name, value in results.items():
        print(f"  {name.replace('_', ' '):48}{value}", flush=True)


if __name__ == "__main__":
    numbers = [int(argument) for argument in sys.argv[1:] if argument != "--pooler"]
    pooled = "--pooler" in sys.argv
    _print("Phones ask", fault_run(*numbers, pooled=pooled))
    smaller = [max(number // 4, 1) for number in numbers[:2]]
    _print("The service sends", texting.texting_run(*smaller, pooled=pooled))
    if not numbers:
        _print("It sends to a crowd", texting.texting_run(4, CROWD + 60, pooled=pooled))
