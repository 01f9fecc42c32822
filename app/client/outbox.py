"""Send what is waiting, in its order. An item leaves only by an answer from the service."""

from collections.abc import Callable

from app.client.memory import Item, Memory, delivery_path
from app.client.remembered import Remembered
from app.client.results import Notice
from app.client.wire import Reply, Wire

NOT_SHOWN = {"status": "failed", "detail": "it was not shown"}
ENDINGS = ("withdrawn", "erased", "study_closed", "unauthenticated")  # nothing held may be shown
# A request that we gave up on may still be on its way. By then it has arrived, or never will.
_STRAGGLER_SECONDS = 300
_FAILING_ALONE = (413, 500)  # such an item may never pass, and must not hold up the rest
_MOST_PASSED_OVER = 50  # with more, the fault is not theirs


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
        while len(passed_over) < _MOST_PASSED_OVER and (item := self._next(passed_over)):
            reply = self._send(item, until, retry)
            self.heed(item["path"], reply)
            is_answered = reply.is_success or (reply.is_refusal and reply.status != 401)
            if is_answered and reply.code != "too_early":
                self._finish(item, reply)
            elif is_answered or reply.status in _FAILING_ALONE:
                passed_over.add(item["id"])
            else:
                return False
        return not passed_over

    def heed(self, path: str, reply: Reply) -> None:
        """Act on what any answer may tell, whatever was asked."""
        for note in reply.body.get("notes", ()) if reply.is_success else ():
            self._on_notice(Notice("note", path, note))
        if reply.code in ENDINGS:
            self._remembered(lambda memory: memory.held.clear())

    def _next(self, passed_over: set[int]) -> Item | None:
        self._remembered.make_room()
        while entry := self._remembered(
            lambda memory: memory.first_due(self._clock(), passed_over)
        ):
            if "page" not in entry:
                return entry
            self._remembered.take_back(entry)
        return None

    def _send(self, item: Item, until: float, retry: bool) -> Reply:
        # We may not know what the point's decision was. Without a message, nothing has failed.
        body = item["body"] | ({"only_if_assigned": True} if item["role"] == "not_shown" else {})
        reply = self._wire.send(item["path"], body, until, retry=False)
        if retry and not (reply.is_success or reply.is_refusal or reply.status in _FAILING_ALONE):
            return self._wire.send(item["path"], body, until)
        return reply

    def _finish(self, item: Item, reply: Reply) -> None:
        if self._remembered(lambda memory: self._settle(memory, item, reply)):
            self._on_notice(Notice(reply.code, item["path"], reply.detail))

    def _settle(self, memory: Memory, item: Item, reply: Reply) -> bool:
        """Take an answered item out of the outbox. Returns whether it was set aside."""
        if (waiting := memory.find(item["id"])) is None:  # another thread was quicker
            return False
        if item["role"] == "unavailable" and reply.is_refusal:
            del waiting["body"]["available"]
            waiting.update({"path": "/reports", "role": "plain"})
            return False
        memory.remove(item["id"])
        if item["role"] == "not_shown" and reply.code in ("decision_not_found", "no_message"):
            if reply.code == "decision_not_found" and not item["not_before"]:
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
