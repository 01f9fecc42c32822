"""Send what is waiting, in its order. An item leaves only by an answer from the service."""

from collections.abc import Callable

from app.client.memory import Item, Memory, delivery_path
from app.client.remembered import Remembered
from app.client.results import Notice
from app.client.wire import Reply, Wire

NOT_SHOWN = {"status": "failed", "detail": "it was not shown"}
# After a refusal with one of these codes, no held decision may be shown.
ENDINGS = ("withdrawn", "erased", "study_closed", "unauthenticated")
# A request that we gave up on may still be on its way. By then it has arrived, or never will.
_STRAGGLER_SECONDS = 300
_FAILING_ALONE = (413, 500)  # an item with these statuses must not hold up the rest for ever
_MOST_PASSED_OVER = 50  # if more items fail, the fault is not in the items


class Outbox:
    """The sender of the requests that wait in a participant's memory."""

    def __init__(
        self,
        wire: Wire,
        remembered: Remembered,
        clock: Callable[[], float],
        on_notice: Callable[[Notice], None],
    ) -> None:
        self._wire = wire
        self._remembered = remembered
        self._clock = clock
        self._on_notice = on_notice

    def send(self, until: float, retry: bool) -> bool:
        """Send the due items in order, up to the monotonic time `until`.

        Return True if nothing is left that could be sent now.
        """
        passed_over: set[int] = set()
        while len(passed_over) < _MOST_PASSED_OVER:
            item = self._next_due(passed_over)
            if item is None:
                break
            reply = self._send_item(item, until, retry)
            self.act_on_reply(item["path"], reply)
            is_answered = reply.is_success or (reply.is_refusal and reply.status != 401)
            if is_answered and reply.code != "too_early":
                self._finish(item, reply)
            elif is_answered or reply.status in _FAILING_ALONE:
                passed_over.add(item["id"])
            else:
                return False
        return not passed_over

    def act_on_reply(self, path: str, reply: Reply) -> None:
        """Pass any reply's notes to the app, and drop the held decisions if it tells of an end."""
        if reply.is_success:
            for note in reply.body.get("notes", ()):
                self._on_notice(Notice("note", path, note))
        if reply.code in ENDINGS:
            self._remembered(lambda memory: memory.held.clear())

    def _next_due(self, passed_over: set[int]) -> Item | None:
        """Return the first due item that was not passed over, from its page if need be."""
        self._remembered.make_room()
        while entry := self._remembered(
            lambda memory: memory.first_due(self._clock(), passed_over)
        ):
            if "page" not in entry:
                return entry
            self._remembered.take_back(entry)
        return None

    def _send_item(self, item: Item, until: float, retry: bool) -> Reply:
        """Send one item. With `retry`, keep trying, unless the failure may be the item's own."""
        # We may not know what the point's decision was. Without a message, nothing has failed.
        body = item["body"] | ({"only_if_assigned": True} if item["role"] == "not_shown" else {})
        reply = self._wire.send(item["path"], body, until, retry=False)
        if retry and not (reply.is_success or reply.is_refusal or reply.status in _FAILING_ALONE):
            return self._wire.send(item["path"], body, until)
        return reply

    def _finish(self, item: Item, reply: Reply) -> None:
        """Settle an answered item in the stored memory, and tell the app if it was set aside."""
        if self._remembered(lambda memory: self._settle(memory, item, reply)):
            self._on_notice(Notice(reply.code, item["path"], reply.detail))

    def _settle(self, memory: Memory, item: Item, reply: Reply) -> bool:
        """Take an answered item out of the outbox, and return whether it was set aside.

        Depending on its role, another request may take its place.
        """
        if (stored := memory.find(item["id"])) is None:  # another thread was quicker
            return False
        if item["role"] == "unavailable" and reply.is_refusal:
            del stored["body"]["available"]
            stored.update({"path": "/reports", "role": "plain"})
            return False
        memory.remove(item["id"])
        if item["role"] == "not_shown" and reply.code in ("decision_not_found", "no_message"):
            if reply.code == "decision_not_found" and not item["not_before"]:
                retry_at = self._clock() + _STRAGGLER_SECONDS
                memory.add(item["path"], item["body"], "not_shown", retry_at)
            return False
        if item["role"] == "unanswered":
            index = (reply.body.get("decision") or reply.body).get("index")
            if index is not None and index not in memory.shown:
                memory.add(delivery_path(index), NOT_SHOWN, "not_shown")
        if reply.is_refusal:
            memory.set_aside(item, reply.code, reply.detail)
        return reply.is_refusal
