"""Record what this release stores, answers and offers, for every later release to be held to.

Run it once, on the commit that is released: python -m tests.releases.record
"""

import json
from datetime import UTC, datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import quote

import numpy as np

from app import __version__
from tests.harness import ADMIN_KEY, SEED, START, Service, Study, bearer, expect, point, report
from tests.messy import unreadable_policies
from tests.processes import output, run, serving
from tests.releases import surface
from tests.releases.eventful import play_eventful_trial
from tests.releases.offline import play_offline_trial, repeats
from tests.releases.texted import going_on, play_texted_trial
from tests.walking import WALKING, walking_state

DAYS_PLAYED = 4
_SHORT = {"days": 7, "hyperparameter_every_days": 3}
_CUSTOM = WALKING | _SHORT | {"times_of_day": ["morning", "evening"]}
PROTOCOLS = {
    "miwaves-rebandit": _SHORT,
    "miwaves-blr": _SHORT | {"policy": "blr", "delayed_cost": "learned"},
    "miwaves-fixed": _SHORT | {"policy": "fixed", "fixed_probability": 0.6},
    "custom-rebandit": _CUSTOM | {"covariance": "diagonal"},
    "custom-blr": _CUSTOM | {"policy": "blr", "delayed_cost": "fixed"},
    "custom-fixed": _CUSTOM | {"policy": "fixed"},
}
ENROLMENTS = {
    "steady": {"notification_times": {"morning": "08:00"}},
    "=patchy": {"timezone": "Europe/Berlin"},
    "päused": {"consent_start_date": "2027-01-01", "consent_end_date": "2027-01-09"},
    "withdrawn": {},
}
STAFF_BY_POINT = {3: ("pause", "päused"), 5: ("resume", "päused"), 6: ("withdraw", "withdrawn")}
# Each way in which a MiWaves report can be written.
SPELLINGS = [
    {},
    {"cannabis_use": []},
    {"cannabis_use": [23, 0]},
    {"cannabis_use": True},
    {"cannabis_use": False},
    {"cannabis_use": "NA", "activity_question_response": "NA"},
    {"cannabis_use": None, "activity_question_response": None},
]
READS = ["", "/participants", "/policies/latest", "/jobs", "/incidents", "/actions", "/monitoring"]


class Trial:
    """One synthetic study. Once `exchanges` is a list, each request and answer is added to it."""

    def __init__(self, service, study_id):
        self.study, self.exchanges = Study(service, study_id), None
        self._rng, self._sent = np.random.default_rng(list(PROTOCOLS).index(study_id)), {}
        new = {"id": study_id, "clock": "simulated", "starts_at": START.isoformat(), "seed": SEED}
        expect(service.http.post("/v1/studies", json=new | {"protocol": PROTOCOLS[study_id]}), 201)
        self._tokens = {
            who: self.study.enrol(who, **more)["token"] for who, more in ENROLMENTS.items()
        }

    def ask(self, path, body=None, key=ADMIN_KEY):
        method, path = "GET" if body is None else "POST", self.study.path + path
        answer = self.study.service.http.request(method, path, json=body, headers=bearer(key))
        if self.exchanges is not None:
            request = {"method": method, "path": path, "key": key, "body": body}
            self.exchanges.append(request | {"status": answer.status_code, "answer": answer.json()})
        return answer

    def phone(self, who, index, route="decisions", **changes):
        if (who, index) not in self._sent:
            self._sent[who, index] = self.new_report()
        body = {**point(index), "report": self._sent[who, index], **changes}
        return self.ask(f"/participants/{quote(who)}/{route}", body, self._tokens[who])

    def play_point(self, index):
        now = START + timedelta(hours=12 * (index - 1))
        expect(self.ask("/clock", {"now": now.isoformat()}), 200)
        if index in STAFF_BY_POINT:
            expect(self.study.staff(*STAFF_BY_POINT[index]), 200)
        for who in ENROLMENTS:
            if (who == "withdrawn" and index >= 6) or (who == "=patchy" and index in (2, 5, 8)):
                continue
            answer = expect(self.phone(who, index, available=self._rng.random() < 0.85), 201)
            if answer["action"] and self.exchanges is None:
                event = {"status": ["shown", "opened", "failed"][index % 3]}
                event |= {"occurred_at": now.isoformat(), "detail": "synthetic"}
                expect(
                    self.ask(f"/participants/{quote(who)}/decisions/{index}/delivery", event), 201
                )
        if index == 4:
            expect(self.phone("=patchy", 2, "reports"), 201)

    def read_everything(self):
        for path in [*READS, "/participants/steady/decisions/5"]:
            expect(self.ask(path), 200)

    def go_on(self):
        """Repeats, refusals, a late report, and new decisions before and after an update."""
        self.phone("steady", 1, "reports")
        self.phone("steady", 2, report=self.new_report() | {"unknown": 1})
        self.phone("steady", 2, day="1")
        self.phone("steady", 3, report=self.new_report())
        self.phone("steady", 11)
        self.phone("steady", 15)
        self.phone("=patchy", 5)
        self.phone("withdrawn", 7)
        self.ask("/participants/steady/decisions", {}, self._tokens["=patchy"])
        self.ask("/participants/steady/decisions", {}, "no such key")
        self.ask("/participants/steady/decisions/14")
        expect(self.phone("=patchy", 8), 201)
        expect(self.phone("=patchy", 5, "reports"), 201)
        for index in (9, 10, 11):  # no fit is due: another processor would stop at another point
            self.play_point(index)
        self.phone("=patchy", 8)

    def new_report(self):
        rng = self._rng
        if self.study.id.startswith("custom"):
            reward = None if rng.random() < 0.1 else 9 * rng.random()
            return {"state": walking_state(rng), "reward": reward}
        return report(int(rng.integers(4)), **SPELLINGS[rng.integers(len(SPELLINGS))])


def play_until_the_backup(service):
    trials = [Trial(service, study_id) for study_id in PROTOCOLS]
    for trial in trials:
        for index in range(1, 2 * DAYS_PLAYED - 1):
            trial.play_point(index)
        trial.study.go_to(7)
        with unreadable_policies(service):
            trial.play_point(7)
        trial.play_point(8)
        trial.phone("steady", 1, report=trial.new_report())  # a conflict, kept as an incident
        trial.study.update()
        expect(trial.ask("/monitoring", {"silent_hours": 48}), 200)
    live = service.study("live", datetime.now(UTC), "live")
    for index in (1, 2):
        expect(live.decide(index), 201)
    return trials


def record(folder):
    folder.mkdir()
    with TemporaryDirectory() as data, serving(data_dir=data) as started:

        def command(*arguments):
            return output(run("rebandit", *arguments, data_dir=data))

        service = Service(started.url, command("db", "url").strip())
        trials, exchanges = play_until_the_backup(service), []
        eventful, fingerprints = play_eventful_trial(service)
        offline, phone = play_offline_trial(service)
        texted = play_texted_trial(service)
        archive = service.http.get(f"{texted.path}/archive.zip").raise_for_status()
        (folder / "archive.zip").write_bytes(archive.content)
        for study in (*(trial.study for trial in trials), eventful, offline, texted):
            for name in ("export.csv", "export.dictionary.csv"):
                exported = service.http.get(f"{study.path}/{name}").raise_for_status()
                (folder / name.replace("export", study.id)).write_bytes(exported.content)
        command("db", "backup", folder / "trial.dump")
        for step in (Trial.read_everything, Trial.go_on):
            for trial in trials:
                trial.exchanges = exchanges
                step(trial)
        exchanges += repeats(offline)
        exchanges += going_on(texted)
        documents = {
            "openapi": expect(service.http.get("/openapi.json"), 200),
            "commands": surface.commands(),
            "settings": surface.settings(),
            "fingerprints": {eventful.id: fingerprints},
            "phone": phone,
        }
    for name, document in documents.items():
        (folder / f"{name}.json").write_text(json.dumps(document, indent=1) + "\n")
    (folder / "exchanges.jsonl").write_text("".join(json.dumps(e) + "\n" for e in exchanges))


if __name__ == "__main__":
    record(Path(__file__).parent / __version__)
