"""A trial with events, a budget and offline phones, played twice: calmly, and through faults."""

from simulator.http_trial import HttpTrial
from simulator.mishaps import Mishaps
from tests.designs import trial_of
from tests.processes import output, run
from tests.timed import TIMED

_HABITS = Mishaps(offline=0.3, late=0.1, retries=0.1)
_STORED = """
SELECT participant_id, index, at, decided_ahead, unavailable_reason, probability, action, reward
FROM audit.decision_trace WHERE study_id = '{}' ORDER BY 1, 2
"""


def timed_run(rig, client, new_saboteur, people, days):
    def player(study):
        # Without arms, which are drawn in the order in which the threads enrol.
        keys = {name: TIMED[name] for name in TIMED if name != "arms"} | {"days": days}
        found = HttpTrial(client, study, trial_of(keys, people), _HABITS)
        found.create_study()
        return found

    player("calm").play(8, lambda: None)
    disturbed = player("timed")
    saboteur = new_saboteur(disturbed.count_points())
    disturbed.play(8, saboteur.on_point)
    saboteur.finish()

    calm, stored = (rig.database.sql(_STORED.format(study)) for study in ("calm", "timed"))
    assert stored == calm, "an event or a decision ahead was lost, changed or doubled"
    assert {row.decided_ahead for row in stored} == {True, False}
    assert "Everything matches" in output(run("rebandit", "verify", "timed", database_url=rig.url))
    return {
        "more faults, among events and offline phones": saboteur.struck.total(),
        "their decisions, all as without faults": len(stored),
    }
