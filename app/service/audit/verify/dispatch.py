"""Check what the service did by its own clock: moments, texts, the outbox and replies."""

from collections.abc import Sequence
from operator import attrgetter

from app.service.audit.verify.circumstances import Circumstances
from app.service.audit.verify.findings import CALENDAR_ERRORS, Findings, Place
from app.service.audit.verify.records import Records
from app.service.decisions.texts import has_text, text_id_for
from app.service.runtime import Study
from app.store.attributes import StoredAttributes
from app.store.decisions.records import StoredDecision
from app.store.dispatch.outbox import QueuedText
from app.store.dispatch.readings import StoredReading
from app.store.dispatch.replies import StoredReply
from app.store.participants import SealedParticipant
from app.trial.dispatch.questions import window
from app.trial.dispatch.replies import answer_in, keyword_of
from app.trial.dispatch.times import moment_of
from app.trial.protocol.dispatch_tables import Keywords
from app.trial.records import seals

_MALFORMED = (LookupError, TypeError, AttributeError, *CALENDAR_ERRORS)


class DispatchCheck:
    """Works out again what the service did for one participant."""

    def __init__(
        self,
        stored: SealedParticipant,
        circumstances: Circumstances,
        records: Records,
        findings: Findings,
    ) -> None:
        self._stored = stored
        self._circumstances = circumstances
        self._records = records
        self._findings = findings
        self._dispatched = {
            row.index: row for row in records.decisions if row.origin == "dispatched"
        }

    def check_points(self, attributes: Sequence[StoredAttributes]) -> None:
        """Draw each dispatched point's moment and text again, in the order of the decisions."""
        by_version = {row.version: row.attributes for row in attributes}
        used: list[str] = []
        for row in sorted(self._dispatched.values(), key=attrgetter("sequence")):
            place = Place(row.participant_id, row.index)
            study = self._study_of(row)
            version = self._circumstances.settings.at(row.log_position).attributes_version
            try:
                self._check_moment(place, study, row)
                expected = None
                if has_text(study, row):
                    expected = text_id_for(study, row, by_version.get(version, {}), used)
            except _MALFORMED:
                self._findings.add(place, "dispatch", "its moment or text cannot be worked out")
                continue
            self._findings.compare(place, vars(row), {"text_id": expected})
            # The recomputed one, so that one changed text is named once.
            used += [expected] if expected else []

    def check_outbox(self, texts: Sequence[QueuedText]) -> None:
        """Check that the outbox has each assigned message and no other, and each at its time."""
        messages = {queued.index for queued in texts if queued.type == "message"}
        assigned = {index for index, row in self._dispatched.items() if row.action}
        for index in sorted(messages ^ assigned):
            fault = "lacks its message" if index in assigned else "has a message that was not drawn"
            self._findings.add(Place(self._stored.id, index), "outbox", f"it {fault}")
        for queued in texts:
            row = self._dispatched.get(queued.index)
            if not (row and row.at):
                continue
            expected = {"send_at": row.at}
            protocol = self._study_of(row).protocol
            question = protocol.keys_for(None, protocol.schedule.component_of(row.index)).question
            if queued.type == "question" and question:
                expected["send_at"], expected["expires_at"] = window(question, row.at)
            self._findings.compare(Place(self._stored.id, row.index), vars(queued), expected)

    def check_readings(self, replies: Sequence[StoredReply]) -> None:
        """Check each reading's seal, read its reply again, and check the reward that it gave."""
        findings = self._findings
        readings = self._records.readings
        numbers = [reading.number for reading in readings]
        by_reading = {reply.reading: reply for reply in replies if reply.reading is not None}
        if numbers != list(range(1, len(numbers) + 1)) or by_reading.keys() - set(numbers):
            detail = f"{len(numbers):,} are stored: some were removed, added or reordered"
            findings.add(Place(self._stored.id), "readings", detail)
        seed = self._circumstances.governance.stored.seed
        for reading in readings:
            place = Place(reading.participant_id, reading.index)
            findings.check_seal(place, "reading", seed, reading, seals.READING)
            reply = by_reading.get(reading.number)
            if reading.meaning in ("answer", "unanswered"):
                fault = self._fault_of_reward(reading, reply)
            else:
                fault = _fault_of_other(reading, reply, self._study_of(reading).protocol.keywords)
            if fault:  # it never quotes the reply, which may name someone
                findings.add(place, "reading", fault)

    def _study_of(self, row: StoredDecision | StoredReading) -> Study:
        """Return the study under the protocol that was in force for a record."""
        return self._circumstances.governance.study_at(row.log_position)

    def _check_moment(self, place: Place, study: Study, row: StoredDecision) -> None:
        """Check that a point was decided for its own moment, and not before it."""
        point = study.protocol.schedule.point(row.index)
        rules = study.rules_of(self._circumstances.pathway_of(row), point.component)
        calendar = self._circumstances.in_force(row.log_position).calendar
        moment = moment_of(study.seed, row.participant_id, point, calendar, rules.keys)
        stored = row.local_at
        # By the local time, since a country can move its clocks before the zone's data knows.
        if stored is None or stored.replace(tzinfo=None) != moment.replace(tzinfo=None):
            shown = stored and stored.isoformat()
            self._findings.add(place, "at", f"stored {shown}, recomputed {moment.isoformat()}")
        elif not self._stored.enrolled_at <= stored <= row.decided_at:
            self._findings.add(place, "at", "it lies before the enrolment, or after its decision")

    def _fault_of_reward(self, reading: StoredReading, reply: StoredReply | None) -> str | None:
        """Say what is wrong with a reading that gave a reward, or return None if nothing is."""
        decision = self._dispatched.get(reading.index or 0)
        if not (decision and decision.at):
            return "its point was not made by the service"
        protocol = self._study_of(reading).protocol
        keys = protocol.keys_for(None, protocol.schedule.component_of(decision.index))
        if keys.question is None:
            return "its point has no question"
        given = [
            (row.index, row.revision, row.as_sent)
            for row in self._records.rewards
            if row.sequence == (reading.sequence or -1) + 1
        ]
        if given != [(reading.index, 0, reading.reward)]:
            return "the reward that it gave is missing, or has another value"
        _, closes_at = window(keys.question, decision.at)
        if reading.meaning == "unanswered":
            is_right = reading.reward == keys.question.unanswered
            return None if is_right else "its reward is not the question's `unanswered`"
        if reading.received_at >= closes_at:  # a slow instance's clock may put it before the asking
            return "its question had closed"
        if reply is None or answer_in(keys.question, reply.text, keys.reward) != reading.reward:
            return "its reply is missing, or does not give its reward"
        return None


def _fault_of_other(
    reading: StoredReading, reply: StoredReply | None, further: Keywords | None
) -> str | None:
    """Say what is wrong with a reading that gave no reward, or return None if nothing is."""
    if reply is None or reply.meaning != reading.meaning:
        return "its reply is missing, or has another meaning"
    is_keyword = reading.meaning in ("opt_out", "opt_in", "help")
    if is_keyword and keyword_of(reply.text, further) != reading.meaning:
        return "its reply is not such a word"
    return None
