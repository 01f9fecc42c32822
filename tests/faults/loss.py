"""A trial whose database is lost, and restored from a backup that the phones are days ahead of."""

from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

from simulator.http_trial import HttpTrial
from simulator.mishaps import Mishaps
from tests.processes import output, run

STUDY = "/v1/studies/loss"
BACKUP_AFTER, LOSS_AFTER, DAYS = 3, 7, 6  # the first two are points


class Remembering:
    """The phones' side: every request for a decision, and every answer."""

    def __init__(self, client):
        self._client, self.asked = client, []

    def __getattr__(self, name):
        return getattr(self._client, name)

    def request(self, method, path, headers, json):
        response = self._client.request(method, path, headers, json=json)
        if path.endswith("/decisions"):
            self.asked.append((path, json, headers, response.json()))
        return response


def loss_run(rig, client, trial):
    phones, everyone, lived = Remembering(client), len(trial.participants), Counter()

    def rebandit(*arguments):
        return output(run("rebandit", *arguments, database_url=rig.database.embedded.url()))

    def lose_and_restore():
        clock = client.get(STUDY)["now"]
        with rig.database_lost():
            rebandit("db", "restore", backup, "--after-loss", "--rehearsal-clock", clock)
        assert client.get(STUDY)["status"] == "paused"
        client.post(f"{STUDY}/resume", {"reason": "nothing else was undone"})
        for path, body, headers, first in reversed(phones.asked.copy()):
            again = phones.request("POST", path, headers, body).json()
            if first["index"] <= BACKUP_AFTER:
                assert again == first, "a decision in the backup has changed"
            else:
                assert (again["action"], again["unavailable_reason"]) == (0, "lost")

    def on_point():
        lived["points"] += 1
        if lived["points"] == BACKUP_AFTER * everyone:
            rebandit("db", "backup", backup)
        if lived["points"] == LOSS_AFTER * everyone:
            lose_and_restore()

    with TemporaryDirectory() as folder:
        backup, player = Path(folder) / "trial.dump", HttpTrial(phones, "loss", trial, Mishaps())
        player.create_study()
        player.play(8, on_point)

    randomised = {}
    for path, _, _, answer in phones.asked:
        if answer["available"]:
            assert randomised.setdefault((path, answer["index"]), answer) == answer, "a second time"
    statuses = dict(
        rig.database.sql(
            "SELECT status, count(*) FROM audit.points WHERE study_id = 'loss' GROUP BY 1"
        )
    )
    lost = LOSS_AFTER + 1 - BACKUP_AFTER  # with the evening of the restore's day
    assert statuses == {"lost": lost * everyone, "decided": (2 * DAYS - lost) * everyone}
    assert "Everything matches" in rebandit("verify", "loss")
    return {"points lost in a restore, none redrawn": statuses["lost"]}
