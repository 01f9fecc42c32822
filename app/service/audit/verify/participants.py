"""Check a participant's enrolment, the changes to it, their attributes and their deliveries."""

from collections.abc import Sequence

from app.service.audit.verify.findings import LOOSE, Findings, Place
from app.service.audit.verify.replay import Replay
from app.service.audit.verify.timelines import Timeline
from app.service.runtime import Study
from app.store.attributes import StoredAttributes
from app.store.audit.staff_actions import Entry
from app.store.decisions.records import StoredDelivery
from app.store.participants import SealedParticipant
from app.trial.participants.changes import ParticipantSettings
from app.trial.records import seals

_AT_ENROLMENT = {"accept_late_data": False, "closed_through": None}  # which its seal leaves out


def check_enrolment(
    seed: str, stored: SealedParticipant, changes: Sequence[Entry], findings: Findings
) -> Timeline[ParticipantSettings]:
    timeline = Timeline[ParticipantSettings](stored, changes, findings)
    findings.check_seal(Place(stored.id), "enrolment", seed, timeline.first, stored.seal_inputs)
    findings.compare(Place(stored.id), vars(timeline.first), _AT_ENROLMENT)
    return timeline


def check_attributes(
    study: Study,
    stored: SealedParticipant,
    rows: Sequence[StoredAttributes],
    first_version: int,
    findings: Findings,
) -> None:
    place = Place(stored.id)
    for row in rows:
        findings.check_seal(place, "attributes", study.seed, row, seals.ATTRIBUTES)
    numbered = [row.version for row in rows] == list(range(1, stored.attributes_version + 1))
    if not numbered or first_version != bool(study.protocol.attributes):
        findings.add(place, "attributes", "a version is missing, or no change made it")


def check_running_sums(stored: SealedParticipant, replay: Replay, findings: Findings) -> None:
    """Their next record will start from these."""
    count, mean, squares = replay.history.spread
    expected = {
        "last_sequence": replay.last_sequence,
        "reward_count": count,
        "reward_mean": mean,
        "reward_squares": squares,
    }
    findings.compare(Place(stored.id), vars(stored), expected, LOOSE)


def check_deliveries(
    seed: str, stored: SealedParticipant, deliveries: Sequence[StoredDelivery], findings: Findings
) -> None:
    for row in deliveries:
        place, tally = Place(stored.id, row.index), _tally(seed, stored, row.number - 1)
        findings.check_seal(place, "delivery", seed, row, seals.DELIVERY, tally)
    count = len(deliveries)
    numbered = [row.number for row in deliveries] == list(range(1, count + 1))
    counted = (stored.deliveries, stored.deliveries_seal) == (count, _tally(seed, stored, count))
    if not (numbered and counted):
        detail = f"{count:,} are stored: some were removed, added or reordered"
        findings.add(Place(stored.id), "deliveries", detail)


def _tally(seed: str, participant: SealedParticipant, count: int) -> bytes:
    return seals.tally(seed, participant.study_id, participant.id, count)
