"""Send what is waiting, in its order. An item leaves only by an answer from the service."""

from collections.abc import Callable

from app.client.memory import Item, Memory, Remembered, delivery_path
from app.client.results import Notice
from app.client.wire import Reply, Wire

NOT_SHOWN = {"status": "failed", "detail": "it was not shown"}
ENDINGS = ("withdrawn", "erased", "study_closed", "unauthenticated")  # nothing held may be shown
# A request that we gave up on may still be on its way. By then it has arrived, or never will.
_STRAGGLER_SECONDS = 300


class Outbox:
    def __init__(
        self,
        wire: Wire,
        remembered: Remembered,
        clock: Callable[[], float],
        on_notice: Callable[[Notice], None],
    ) -> None:
        self._wire, self._remembered, self._clock = wire, remembered, clock
        self._on_notice = on_notice

    def send(self, until: float, retry: bool) -> bool:
        """True if nothing is left that could be sent now."""
        passed_over: set[int] = set()
        while item := self._remembered(lambda memory: self._next(memory, passed_over)):
            reply = self._wire.send(item["path"], item["body"], until, retry=False)
            if retry and not (reply.is_success or reply.is_refusal or reply.status == 500):
                reply = self._wire.send(item["path"], item["body"], until)
            self.heed(item["path"], reply)
            if reply.status == 500 or reply.code == "too_early":  # it must not hold up the rest
                passed_over.add(item["id"])
            elif reply.status != 401 and (reply.is_success or reply.is_refusal):
                self._finish(item, reply)
            else:
                return False
        return not passed_over

    def heed(self, path: str, reply: Reply) -> None:
        """What any answer may tell, whatever was asked."""
        for note in reply.body.get("notes", ()) if reply.is_success else ():
            self._on_notice(Notice("note", path, note))
        if reply.code in ENDINGS:
            self._remembered(lambda memory: memory.held.clear())

    def _next(self, memory: Memory, passed_over: set[int]) -> Item | None:
        now = self._clock()
        due = (i for i in memory.outbox if i["not_before"] <= now and i["id"] not in passed_over)
        return next(due, None)

    def _finish(self, item: Item, reply: Reply) -> None:
        if self._remembered(lambda memory: self._settle(memory, item, reply)):
            self._on_notice(Notice(reply.code, item["path"], reply.detail))

    def _settle(self, memory: Memory, item: Item, reply: Reply) -> bool:
        """True if it is set aside."""
        if (waiting := memory.find(item["id"])) is None:  # another thread was quicker
            return False
        if item["role"] == "unavailable" and reply.is_refusal:
            del waiting["body"]["available"]
            waiting.update({"path": "/reports", "role": "plain"})
            return False
        memory.remove(item["id"])
        if item["role"] == "not_shown" and reply.code == "decision_not_found":
            if not item["not_before"]:
                again = self._clock() + _STRAGGLER_SECONDS
                memory.add(item["path"], item["body"], "not_shown", again)
            return False
        if item["role"] == "unanswered":
            index = (reply.body.get("decision") or reply.body).get("index")
            if index is not None and index not in memory.shown:
                memory.add(delivery_path(index), NOT_SHOWN, "not_shown")
        if reply.is_refusal:
            memory.set_aside(item, reply.code, reply.detail)
        return reply.is_refusal
