"""Follow a played trial step by step, and name each thing that breaks a rule."""

from copy import deepcopy
from datetime import datetime
from itertools import permutations

from tests.generated.model import (
    arms,
    dispatch,
    exports,
    figures,
    losses,
    outbox,
    plans,
    replies,
    requests,
)
from tests.generated.model.ledger import Finding, Ledger
from tests.generated.model.world import CHANGES, World


class Judge:
    def __init__(self, protocol):
        self.ledger = Ledger(World(protocol))
        self.findings = []
        self._backup = None

    def hear(self, number, step, answer):
        now = datetime.fromisoformat(step["now"])
        has_moved = now != self.ledger.now
        self.ledger.move_to(now, number)
        found = self._judge(step, answer, has_moved)
        self.findings += [finding._replace(step=number) for finding in found]

    def _judge(self, step, answer, has_moved):
        if earlier := answer.get("earlier"):
            if "posts" in earlier:
                yield from dispatch.follow(self.ledger, earlier, is_before_step=True)
            if "export" in earlier:
                yield from arms.take_stages(self.ledger, earlier["stages"])
                yield from exports.judge_export(self.ledger, earlier["export"])
        if has_moved:
            yield from arms.check_none_is_overdue(self.ledger)
        # A request is answered under the stages that it settles. A change comes before them.
        changes_things = step["do"] in ("restore", *CHANGES)
        if not changes_things:
            yield from self._take_stages(step, answer)
        if step["do"] == "race":
            yield from self._judge_race(step["steps"], answer["answers"])
        elif step["do"] == "restore" and answer["status"] == 200:
            self.ledger = losses.restored(self.ledger, self._backup)
        else:
            yield from _judge_request(self.ledger, step, answer)
        if changes_things:
            yield from self._take_stages(step, answer)
        if "posts" in answer:
            yield from dispatch.follow(self.ledger, answer, is_before_step=False)
        if "export" in answer:
            before = {
                key
                for key, point in self.ledger.points.items()
                if point.pending and point.is_message
            }
            yield from exports.judge_export(self.ledger, answer["export"])
            if step["do"] == "decide" and answer["status"] < 400:
                yield from plans.check_phone_is_told(self.ledger, before, answer["body"])
        if step["do"] == "look" and answer["status"] == 200:
            yield from figures.judge_look(self.ledger, answer)
            if "inbox" in answer:
                yield from outbox.check_conversations(self.ledger, answer["conversations"])
                yield from replies.check_inbox(self.ledger, answer)
        if step["do"] == "backup":
            self._backup = deepcopy(self.ledger)

    def _take_stages(self, step, answer):
        stages = answer.get("stages", {})
        yield from arms.take_stages(self.ledger, stages, step)
        for key, point in self.ledger.points.items():
            if point.pending and point.who in stages:  # the step may settle it too
                self.ledger.exceptions[key] = None

    def _judge_race(self, steps, answers):
        """Requests that arrive together are right if they would be in some order."""
        for key, point in self.ledger.points.items():
            if point.pending and any(step["do"] != "decide" for step in steps):
                self.ledger.exceptions[key] = None  # no export shows what the change did to it
        outcomes = []
        for order in permutations(zip(steps, answers, strict=True)):
            ledger = deepcopy(self.ledger)
            found = [finding for pair in order for finding in _judge_request(ledger, *pair)]
            outcomes.append((found, ledger))
        found, self.ledger = min(outcomes, key=lambda outcome: len(outcome[0]))
        return found


def _judge_request(ledger, step, answer):
    do, status, body = step["do"], answer["status"], answer.get("body")
    if status >= 500:
        yield Finding(0, f"the service fails: {do}", str(body))
    elif do != "enrol" and "who" in step and step["who"] not in ledger.world.people:
        return  # shrinking has left out the enrolment
    elif do == "decide":
        yield from requests.judge_decision(ledger, step, status, body)
    elif do == "report":
        yield from requests.judge_report(ledger, step, status, body)
    elif do == "ahead":
        yield from plans.judge_fetch(ledger, step, status, body)
    elif do == "status" and status == 200:
        yield from plans.judge_status(ledger, step, body)
    elif do in CHANGES and status < 400:
        ledger.change(step, body)
        if do == "enrol":
            yield from arms.judge_enrolment(ledger, step, body)
    elif do == "replies":
        yield from replies.judge_reply(ledger, step, status, body)
    elif do in ("state", "reward", "delivery") and status < 400:
        replies.note_from_backend(ledger, step, body)
    elif do == "stage":
        yield from arms.judge_request(ledger, step, status, body)
