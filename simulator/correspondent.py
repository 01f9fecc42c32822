"""A simulated participant's side of the points that the service makes by itself, over HTTP."""

from collections.abc import Mapping
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from app.cli.shared.terminal import CommandError
from app.trial.protocol.protocol import Protocol
from app.trial.schedule.points import Point
from simulator.answers import reply_for
from simulator.client import NotFoundError, ServiceClient
from simulator.mishaps import Mishaps
from simulator.worlds.interface import Levels, Participant

_NONSENSE = ("Who is this?", "👍", "maybe later", "1 or 2, not sure", "Stop please")


class Look(NamedTuple):
    """A look at the phone, for one point's message or question."""

    point: Point
    is_certain: bool  # whether the point's moment has come, whichever minute was drawn


def levels_shown(decision: Mapping[str, Any]) -> Levels | None:
    """Return the levels of a stored decision's message, or None if it had no message."""
    levels = {name: drawn["level"] for name, drawn in decision["factors"].items()}
    return levels if decision["action"] else None


class Correspondent:
    """Posts one person's state, reads their texts, and answers their questions.

    It does not know the study's seed, so it looks until it finds that a point has come.
    """

    def __init__(
        self,
        client: ServiceClient,
        path: str,
        by_component: Mapping[str | None, Participant],
        protocol: Protocol,
        habits: Mishaps,
        rng: np.random.Generator,
        points: int,
    ) -> None:
        """Draw whether, and before which of their so many points, they will reply STOP."""
        self._client = client
        self._path = path
        self._by_component = by_component
        self._protocol = protocol
        self._habits = habits
        self._rng = rng
        self.token = ""
        self.replies = 0
        self.rewarded: set[int] = set()  # the points whose reward the service has from them
        self._awaited: set[int] = set()  # the points to which they have yet to respond
        self._answers: dict[int, str] = {}  # by point, the reply that they mean to give
        self._late_answers: list[str] = []
        self._steps = count()
        self._keywords: dict[int, str] = {}  # by step
        if points and self._happens(habits.opt_outs):
            stop = int(rng.integers(points))
            self._keywords[stop] = "STOP"
            if self._happens(0.5):
                self._keywords[int(rng.integers(stop, points)) + 1] = "START"

    def prepare(self, point: Point, is_offline: bool) -> None:
        """Post their state just before a point can come, and send any reply that is due by then."""
        self._awaited.add(point.index)
        if keyword := self._keywords.get(next(self._steps)):
            self._reply(keyword)
        if is_offline:
            return
        if self._late_answers and self._open_question() is None:
            self._reply(self._late_answers.pop(0))
        turn = self._by_component[point.component].turn()
        if not (turn.silent or self._happens(self._habits.missed)):
            available = not self._happens(self._habits.unavailable) and turn.available
            self._post("state", {"state": turn.report.given(), "available": available})

    def look(self, look: Look, is_offline: bool) -> dict[str, Any] | None:
        """Respond to the point if it has come, and answer its question if that is open.

        Return its decision, if that is new to them.
        """
        index = look.point.index
        decision = self._respond(look) if index in self._awaited else None
        if index in self._answers and not is_offline and self._open_question() == index:
            self._answer(index, self._answers.pop(index))
        return decision

    def _respond(self, look: Look) -> dict[str, Any] | None:
        """Earn the point's reward, and post it unless it is asked for. Return the decision."""
        point = look.point
        decision: dict[str, Any] | None = None
        try:
            decision = self._client.get(f"{self._path}/decisions/{point.index}")
        except NotFoundError:  # it is still to come, or their arm lacks it
            if not look.is_certain:
                return None
        self._awaited.remove(point.index)
        person = self._by_component[point.component]
        levels = levels_shown(decision) if decision else None
        reward = person.respond(int(levels is not None), levels)
        turn = person.turn()
        reward = turn.reward if reward is None else reward
        if decision is None or reward is None:
            return decision
        body = {"outcomes": turn.body["outcomes"]} if "outcomes" in turn.body else {}
        if question := self._protocol.keys_for(None, point.component).question:
            self._answers[point.index] = reply_for(question, reward)
        else:
            body["reward"] = reward
            self.rewarded.add(point.index)
        if body:
            self._post(f"decisions/{point.index}/reward", body)
        return decision

    def _answer(self, index: int, answer: str) -> None:
        """Answer the open question, as well or as badly as their habits say."""
        habits = self._habits
        if self._happens(habits.nonsense):
            self._reply(str(self._rng.choice(_NONSENSE)))
        if self._happens(habits.missed):
            return
        if self._happens(habits.odd_spelling):
            answer = f"  {answer.swapcase().replace(' ', '  ')}\n"
        if self._happens(habits.late):
            self._late_answers.append(answer)
            return
        if self._reply(answer)["meaning"] == "answer":
            self.rewarded.add(index)
        if self._happens(habits.retries):
            self._reply(answer)

    def _open_question(self) -> int | None:
        """Return the point whose question is open, if there is one."""
        index: int | None = self._client.get(f"{self._path}/conversation", limit="1")[
            "open_question"
        ]
        return index

    def _reply(self, text: str) -> Any:
        """Send a reply under a new id, and return what the service made of it."""
        self.replies += 1
        return self._post("replies", {"id": f"simulated-{self.replies}", "text": text})

    def _post(self, route: str, body: Mapping[str, object]) -> Any:
        """Post with their token, perhaps twice, and check that a repeat gets the same answer."""
        path = f"{self._path}/{route}"
        answer = self._client.post(path, body, self.token)
        if (
            self._happens(self._habits.retries)
            and self._client.post(path, body, self.token) != answer
        ):
            raise CommandError(f"POST {path} gave another answer when it was repeated")
        return answer

    def _happens(self, probability: float) -> bool:
        """Return True with this probability, from their own random stream."""
        return self._rng.random() < probability
