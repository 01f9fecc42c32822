"""What happens on one day to someone who is texted: replies, states, and ill-timed changes."""

from datetime import timedelta

from tests.generated import dispatching, staff
from tests.generated.protocols import ZONES
from tests.generated.staff import step

_WORDS = ["none", "Some", "a lot", " A  LOT ", "sOmE\n"]
_NUMBERS = ["3", " 7.5 ", "0", "9"]
_OTHERS = ["1 or 2", "999", "7,5", "some?!x", "", "🙂", "{name}", "Help", "please stop it", "yes"]
_UNDOING = {"pause": "resume", "withdraw": "reinstate", "opt-out": "opt-in"}
_UNDOING |= {"pause_study": "resume_study", "close_study": "reopen_study"}


class TextedDay:
    """`world` is the study as the day begins. A drawn minute is unknown here, and is guessed."""

    def __init__(self, rng, world, who, day):
        self.rng, self.world, self.who, self.day = rng, world, who, day
        self.person = world.people[who]

    def steps(self):
        steps = []
        for component in self.world.dispatched() if self.day <= self.world.protocol["days"] else ():
            question = self.world.question(component)
            for time_of_day in self.world.times_of_day(component):
                moments = self.world.moments(self.person, component, self.day, time_of_day)
                moment = self.rng.choice(moments)
                asked_at = moment + timedelta(minutes=question["after_minutes"] if question else 0)
                steps += self._states(moment) + self._replies(question, asked_at)
                steps += self._trouble(self.rng.choice([moment, asked_at]))
        return steps

    def _states(self, moment):
        if not self._chance(0.25):
            return []
        now = self._near(moment, -200, -1, 0)
        steps = [step(now, "state", self.who, state={"mood": self.rng.choice([None, *range(6)])})]
        if self._chance(0.3):
            steps.append(step(now, "state", self.who, available=False))
            steps.append(step(self._near(moment, 100, 600), "state", self.who, available=True))
        return steps

    def _replies(self, question, asked_at):
        minutes = question["open_minutes"] if question else 30
        fitting = _NUMBERS if question and question.get("number") else _WORDS
        steps = []
        for _ in range(self.rng.choice([0, 1, 1, 1, 2] if question else [0, 0, 0, 0, 1])):
            now = self._near(asked_at, -1, 0, 5, 15, minutes // 2, minutes - 1, minutes)
            texts = fitting if self._chance(0.75) else _OTHERS + _WORDS + _NUMBERS
            steps.append(self._reply(now, self.rng.choice(texts)))
            if self._chance(0.15):
                steps.append(steps[-1] | {"now": self._near(now, 0, 300, 1440)})
        if self._chance(0.06):
            steps.append(step(self._near(asked_at, 1), "reward", self.who, reward=2))
        return steps

    def _trouble(self, due_at):
        """The receiver fails, or something changes, or both, just as a text is due."""
        steps = []
        if self._chance(0.15):
            manner = self.rng.choice(["refuses", "refuses", "takes and fails"])
            steps.append(step(self._near(due_at, -1, -20), "receiver", manner=manner))
            steps.append(step(self._near(due_at, 1, 12, 12, 45), "receiver", manner="accepts"))
        if self._chance(0.6 if steps else 0.1):
            steps += self._change(self._near(due_at, -10, -1, 0, 1, 5))
        return steps

    def _change(self, now):
        later = self._near(now, 2, 15, 200)
        kinds = [*_UNDOING, "times", "protocol", "name", *["STOP", "zone", "any"] * 2]
        match kind := self.rng.choice(kinds):
            case "any":
                return staff.change(self.rng, self.world, now)
            case "STOP":
                stop, start = self.rng.choice([("STOP", "START"), (" stop. ", "Unstop")])
                return [self._reply(now, stop), self._reply(later, start)]
            case "zone":
                return [step(now, "amend", self.who, timezone=self.rng.choice(ZONES))]
            case "times":
                times = dispatching.own_times(self.rng, self.world)
                return [step(now, "amend", self.who, notification_times=times)]
            case "protocol":
                changes = dispatching.dispatch_amendment(self.rng, self.world.protocol)
                return [step(now, "amend_study", changes=changes)]
            case "name":
                return [step(now, "amend", self.who, contact=dispatching.contact(self.rng))]
        who = None if kind.endswith("_study") else self.who
        return [step(now, kind, who), step(later, _UNDOING[kind], who)]

    def _reply(self, now, text):
        return step(now, "replies", self.who, id=f"r{self.rng.getrandbits(32)}", text=text)

    def _near(self, instant, *minutes):
        return instant + timedelta(minutes=self.rng.choice(minutes))

    def _chance(self, probability):
        return self.rng.random() < probability
