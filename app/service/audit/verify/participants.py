"""Check a participant's enrolment, the changes to it, their attributes and their deliveries."""

from collections.abc import Sequence

from app.service.audit.verify.findings import LOOSE, Findings, Place
from app.service.audit.verify.replay import Replay
from app.service.audit.verify.timelines import Timeline
from app.service.runtime import Study
from app.store.allocations import Allocation, in_enrolment_seal
from app.store.attributes import StoredAttributes
from app.store.audit.staff_actions import Entry
from app.store.decisions.records import StoredDelivery, other_spreads
from app.store.participants import SealedParticipant
from app.trial.participants.changes import ParticipantSettings
from app.trial.records import seals

# The settings that an enrolment's seal leaves out, with the values that they always start at.
_AT_ENROLMENT = {"accept_late_data": False, "closed_through": None, "opted_out": False}


def check_enrolment(
    seed: str,
    stored: SealedParticipant,
    allocated: Sequence[Allocation],
    changes: Sequence[Entry],
    findings: Findings,
) -> Timeline[ParticipantSettings]:
    """Undo the participant's changes, check the enrolment's seal, and return their timeline."""
    timeline = Timeline[ParticipantSettings](stored, changes, findings)
    first = next((row for row in allocated if row.number == 0), None)
    of_arm = in_enrolment_seal(stored.arm, first)
    findings.check_seal(
        Place(stored.id), "enrolment", seed, timeline.first, seals.ENROLMENT, *of_arm
    )
    findings.compare(Place(stored.id), vars(timeline.first), _AT_ENROLMENT)
    return timeline


def check_attributes(
    study: Study,
    stored: SealedParticipant,
    rows: Sequence[StoredAttributes],
    first_version: int,
    findings: Findings,
) -> None:
    """Check the seal of each version of the attributes, and that none is missing or extra."""
    place = Place(stored.id)
    for row in rows:
        findings.check_seal(place, "attributes", study.seed, row, seals.ATTRIBUTES)
    numbered = [row.version for row in rows] == list(range(1, stored.attributes_version + 1))
    if not numbered or first_version != bool(study.protocol.attributes):
        findings.add(place, "attributes", "a version is missing, or no change made it")


def check_running_sums(stored: SealedParticipant, replay: Replay, findings: Findings) -> None:
    """Check the stored sequence and reward sums that the participant's next record builds on."""
    count, mean, squares = replay.history.spread_in(replay.history.protocol.learning_component)
    expected = {
        "last_sequence": replay.last_sequence,
        "reward_count": count,
        "reward_mean": mean,
        "reward_squares": squares,
    }
    findings.compare(Place(stored.id), vars(stored), expected, LOOSE)
    other_sums = {name: list(sums) for name, sums in (other_spreads(replay.history) or {}).items()}
    stored_sums = stored.other_reward_sums or {}
    if not isinstance(stored_sums, dict) or stored_sums.keys() != other_sums.keys():
        findings.add(Place(stored.id), "other_reward_sums", "they are not those of the models")
        return
    for name, sums in other_sums.items():
        findings.compare(
            Place(stored.id, component=name),
            {"other_reward_sums": stored_sums[str(name)]},
            {"other_reward_sums": sums},
            LOOSE,
        )


def check_deliveries(
    seed: str, stored: SealedParticipant, deliveries: Sequence[StoredDelivery], findings: Findings
) -> None:
    """Check that none of the participant's deliveries was changed, added, removed or reordered."""
    for row in deliveries:
        place = Place(stored.id, row.index)
        tally = _tally(seed, stored, row.number - 1)
        findings.check_seal(place, "delivery", seed, row, seals.DELIVERY, tally)
    count = len(deliveries)
    numbered = [row.number for row in deliveries] == list(range(1, count + 1))
    counted = (stored.deliveries, stored.deliveries_seal) == (count, _tally(seed, stored, count))
    if not (numbered and counted):
        detail = f"{count:,} are stored: some were removed, added or reordered"
        findings.add(Place(stored.id), "deliveries", detail)


def _tally(seed: str, participant: SealedParticipant, count: int) -> bytes:
    """Return the seal that vouches for the participant's having `count` deliveries."""
    return seals.tally(seed, participant.study_id, participant.id, count)
