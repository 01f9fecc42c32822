"""A small trial that texts twice a day, and asks a question after each point."""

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
