"""Play a trial's steps over HTTP, and write down all that the service says."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from uuid import uuid4

from sqlalchemy import text

from tests.generated.model.world import World
from tests.generated.receiver import MANNERS, Receiver
from tests.harness import ADMIN_KEY, Service, Study, bearer, expect
from tests.visitor import Visitor

STUDY = "generated"
_PHONES = {"decide": "decisions", "report": "reports", "ahead": "decisions/ahead"}
_LEAVE_THE_POINTS_ALONE = {"status", "reward", "delivery", "token", "update"}
_LEAVE_THE_POINTS_ALONE |= {"state", "receiver", "replies"}
_MAKE_NOTHING_DUE = {"status", "reward", "delivery", "token", "state", "receiver", *_PHONES}
_VIEWS = ("points", "decision_trace", "cancelled_points", "lost_points", "sent_against_expected")


class ProtocolRefused(Exception):
    pass


def study_seed(trial):
    return f"trial {trial['seed']}"


@contextmanager
def playing(stage, trial):
    """Yields a player whose study is created. Its database lasts until the block ends."""
    with ExitStack() as databases:
        player = Player(stage, databases)
        try:
            player.create_study(trial)
            yield player
        finally:
            player.stop()


class Player:
    def __init__(self, stage, databases):
        self.stage, self._databases = stage, databases
        self.study = self._now = self._backup = self._receiver = None
        self._seen = set()  # the points that the service has decided by itself
        self._tokens, self._last_decided = {}, {}
        self._ahead_days = []  # in each version of the protocol, lost ones too
        self._serve(databases.enter_context(stage.database()))

    def create_study(self, trial):
        body = {"id": STUDY, "clock": "simulated", "seed": study_seed(trial)}
        body |= {name: trial[name] for name in ("starts_at", "protocol")}
        created = self.study.service.http.post("/v1/studies", json=body)
        if created.status_code != 201:
            raise ProtocolRefused(created.text)
        self._ahead_days.append(trial["protocol"].get("ahead_days", 0))
        self._stages = {} if "stages" in trial["protocol"] else None
        if World(trial["protocol"]).dispatched():
            self._receiver = self._databases.enter_context(Receiver(self._study_time))
            self._receiver.connect(self.study)

    def play(self, step, watching=True):
        """The step's answer. While watching, `export` has the rows as they were just after it.

        If moving the clock has settled a stage, `earlier` has what came of that. Where the service
        keeps the time, both have the `decisions` and `posts` that it has made.
        """
        has_moved = step["now"] != self._now
        if has_moved:
            self._now = step["now"]
            expect(self.study.set_clock(self._now), 200)
        at_first = watching and self._new_stages()
        earlier = self._news() if self._receiver and has_moved else {}
        if at_first or (watching and earlier.get("decisions")):
            earlier |= {"stages": at_first or {}, "export": self.export()}
        if step["do"] == "look" and not watching:
            return {"status": 200}
        own_ways = {"race": self._race, "backup": self._back_up, "restore": self._restore}
        own_ways |= {"look": self._look, "receiver": self._set_receiver}
        answer = own_ways.get(step["do"], self._request)(step)
        if self._receiver and step["do"] not in _MAKE_NOTHING_DUE:  # as a live service would, now
            expect(self.study.set_clock(self._now), 200)
            answer |= self._news()
        elif step["do"] in ("update", "exclude", "include", "erase"):
            self.study.settle()
        if watching and (
            (self._receiver and answer.get("decisions"))
            or step["do"] not in _LEAVE_THE_POINTS_ALONE
        ):
            answer["export"] = self.export()  # which also settles any stage that is due
        if stages := watching and self._new_stages():
            answer |= {"stages": stages, "export": self.export()}
        return answer | {"earlier": earlier}

    def _news(self):
        """What the service has decided by itself, and posted, since this was last called."""
        query = "SELECT participant_id, index FROM audit.decision_trace WHERE origin = 'dispatched'"
        seen, self._seen = self._seen, set(map(tuple, self.study.sql(query)))
        new = sorted(self._seen - seen)
        self._last_decided |= dict(new)
        decisions = [self.study.trace(index, who) for who, index in new]
        return {"decisions": decisions, "posts": self._receiver.news()}

    def _study_time(self):
        return self.study.sql("SELECT simulated_now FROM studies")[0][0]

    def _set_receiver(self, step):
        self._receiver.usually = MANNERS[step["body"]["manner"]]
        return {"status": 200}

    def _new_stages(self):
        """Everyone's arm by stage, or None where they did not qualify; if that has changed."""
        if self._stages is None:
            return None
        stages = {}
        query = "SELECT participant_id, stage, arm FROM audit.allocations WHERE stage IS NOT NULL"
        for who, stage, arm in self.study.sql(query):
            stages.setdefault(who, {})[stage] = arm
        has_changed, self._stages = stages != self._stages, stages
        return stages if has_changed else None

    def export(self):
        return self.study.export(excluded=True)

    def command(self, *arguments):
        return self.stage.call("command", self.database_url, *arguments)

    def stop(self):
        if self.study:
            self.study.service.http.close()
        self.stage.call("stop")

    def _serve(self, database_url):
        self.database_url = database_url
        self.study = Study(Service(self.stage.call("serve", database_url), database_url), STUDY)

    def _request(self, step):
        do, who = step["do"], step.get("who")
        body = {k: v for k, v in step.get("body", {}).items() if k not in self.stage.lacks}
        path, body, key = self._route(do, who, body)
        method = "GET" if body is None else "POST"
        http = self.study.service.http
        response = http.request(method, self.study.path + path, json=body, headers=bearer(key))
        answer = response.json()
        if response.is_success and "token" in answer:
            self._tokens[who] = answer["token"]
        if response.is_success and do == "decide":
            self._last_decided[who] = answer["index"]
        if response.is_success and do == "amend_study":
            self._ahead_days.append(body["changes"].get("ahead_days", 0))
        return {"status": response.status_code, "body": answer}

    def _route(self, do, who, body):
        own, reason = f"/participants/{who}", {"reason": "generated"}
        token = self._tokens.get(who, ADMIN_KEY)
        if do in _PHONES:
            return f"{own}/{_PHONES[do]}", body, token
        if do in ("reward", "delivery"):
            path = f"{own}/decisions/{self._last_decided.get(who, 1)}/{do}"
            return (path, body | reason, ADMIN_KEY) if "correction" in body else (path, body, token)
        if do in ("replies", "state"):
            return f"{own}/{do}", body, ADMIN_KEY
        if do == "stage":
            return f"{own}/stages/{body['stage']}", reason, ADMIN_KEY
        if do == "status":
            return f"{own}/status", None, token
        path, more = {
            "enrol": ("/participants", {"id": who}),
            "erase": (f"{own}/erase", {"confirm": who}),
            "amend_study": ("/amendments", {}),
            "update": ("/updates", {"kind": "posterior"}),
        }.get(do, (f"{own}/{do}" if who else f"/{do.removesuffix('_study')}", {}))
        return path, body | reason | more, ADMIN_KEY

    def _race(self, step):
        with ThreadPoolExecutor(len(step["steps"])) as threads:
            return {"status": 200, "answers": list(threads.map(self._request, step["steps"]))}

    def _back_up(self, _step):
        path = self.stage.folder / f"{uuid4().hex}.dump"
        self._databases.callback(path.unlink, missing_ok=True)
        self._backup = str(path), dict(self._tokens), max(self._ahead_days), self._seen
        return _as_http(self.command("db", "backup", str(path)))

    def _restore(self, step):
        if not self._backup:  # shrinking has left it out
            return {"status": 404}
        path, self._tokens, ahead_days_then, self._seen = self._backup
        options = ["--after-loss", "--rehearsal-clock", step["now"]]
        if not ahead_days_then and max(self._ahead_days) and "--ahead-days" not in self.stage.lacks:
            options += ["--ahead-days", str(max(self._ahead_days))]
        self.stop()
        self.database_url = self._databases.enter_context(self.stage.database(empty=True))
        restored = self.command("db", "restore", path, *options)
        assert restored["status"] == 0, restored["body"]
        self._serve(self.database_url)
        self._stages = self._stages and {}  # the model goes back too, and must hear of them all
        # A restore leaves a closed study as it was, and that includes its clock.
        expect(self.study.set_clock(self._now), 200)
        return _as_http(restored) | {"options": options}

    def _look(self, _step):
        """Every other place where the same points are listed or counted."""
        service, people = self.study.service, self.study.items("/participants")
        with service.engine.connect() as db:
            views = {
                name: [dict(row) for row in db.execute(text(f"TABLE audit.{name}")).mappings()]
                for name in _VIEWS
            }
        visitor = Visitor(service.url, ADMIN_KEY)
        with closing(visitor.http):
            overview = visitor.get(f"/studies/{STUDY}")
        board = service.http.get(f"{self.study.path}/report.html?closed=true")
        return self._conversations(people) | {
            "status": max(overview.status_code, board.status_code),
            "views": views,
            "people": people,
            "records": {
                person["id"]: self.study.items(f"/participants/{person['id']}/decisions?limit=1000")
                for person in people
            },
            "incidents": self.study.items("/incidents?limit=1000"),
            "overview": overview.text,
            "board": board.text,
        }

    def _conversations(self, people):
        if not self._receiver:
            return {}
        paths = {person["id"]: f"/participants/{person['id']}/conversation" for person in people}
        return {
            "conversations": {who: self.study.get(path) for who, path in paths.items()},
            "inbox": self.study.items("/inbox?limit=1000"),
        }


def _as_http(finished):
    return {"status": 500 if finished["status"] else 200, "body": finished["body"]}
