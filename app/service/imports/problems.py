"""The problems of a file's rows, and whose rows they are."""

from copy import deepcopy
from typing import Self

from app.tabular.problems import BadTable, CellProblem

MAX_NAMED = 1_000
OFFER = "to import everyone else, use leave_out"


class Problems:
    """The first problems of a file, in bounded memory.

    One bad row can spoil any of its person's sums, so `leave_out` leaves out the whole person.
    """

    def __init__(self, leave_out: bool) -> None:
        self._leave_out = leave_out
        self._strangers: set[str] = set()  # the ids that were named as not enrolled
        self._has_nobodys = False  # a row that cannot be traced to anyone can never be left out
        self.named: list[CellProblem] = []
        self.participants: set[str] = set()  # all who have a problem, named or not

    def add(self, whose: str | None, problem: CellProblem, is_enrolled: bool = True) -> None:
        """Record a problem. Refuse the file at once if it is lost, and no more can be named."""
        if whose is None:
            if self._leave_out and not self._has_nobodys:
                self.named.clear()  # only those that cannot be left out are now of use
            self._has_nobodys = True
        elif is_enrolled:
            self.participants.add(whose)
        if len(self.named) == MAX_NAMED:
            self.check()
        elif whose is None or not (self._leave_out and self._has_nobodys):
            self.named.append(problem)
            if whose and not is_enrolled:
                self._strangers.add(whose)

    def has_named(self, unknown_id: str) -> bool:
        """Whether this id was named as not enrolled. Once is enough for all its rows."""
        return unknown_id in self._strangers

    def check(self, is_anyone_sound: bool = True) -> None:
        """Refuse the file if it has a problem that is not to be, or cannot be, left out."""
        can_leave_out = is_anyone_sound and not self._has_nobodys
        if self.named and not (can_leave_out and self._leave_out):
            refusal = BadTable.listing(self.named)
            more = ["there may be others"] if len(self.named) == MAX_NAMED else []
            offer = [OFFER] if can_leave_out else []
            raise BadTable("; ".join([refusal.detail, *more, *offer]), refusal.problems)

    def copy(self) -> Self:
        """Return a copy, to which further problems can be added."""
        return deepcopy(self)
