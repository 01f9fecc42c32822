"""A small trial that texts twice a day, and asks a question after each point."""

from tests.harness import SEED, START, Study, expect

PROTOCOL = {
    "design": "custom",
    "days": 3,
    "policy": "fixed",
    "reward": {"min": 0, "max": 1},
    "times_of_day": ["morning", "evening"],
    "dispatch": {"times": {"morning": "09:00", "evening": "18:00"}},
    "texts": {"walk": {"text": "Time for a short walk?"}},
    "question": {
        "text": "Did you walk? Reply 1 for yes, 2 for no.",
        "answers": {"1": 1, "2": 0},
        "after_minutes": 60,
        "open_minutes": 120,
    },
}


def phone_of(participant_id):
    """For p1 to p399, from the hundred numbers that each area keeps for fiction."""
    area, line = divmod(int(participant_id[1:]), 100)
    return f"+1{(202, 212, 312, 415)[area]}55501{line:02}"


def texting_study(service, study_id, people, **protocol):
    """A live study, whose participants have phone numbers."""
    body = {"id": study_id, "clock": "live", "starts_at": START.isoformat(), "seed": SEED}
    expect(service.http.post("/v1/studies", json=body | {"protocol": PROTOCOL | protocol}), 201)
    study = Study(service, study_id)
    for number in range(1, people + 1):
        study.enrol(f"p{number}", contact={"phone": phone_of(f"p{number}")})
    return study
