"""A small design in which the service keeps the time, and texts in two languages."""

BILINGUAL = {
    "design": "custom",
    "policy": "fixed",
    "days": 6,
    "times_of_day": ["morning", "evening"],
    "reward": {"min": 0, "max": 1},
    "state": {"language": {"from": "attribute", "values": ["en", "es"], "default": "en"}},
    "dispatch": {"times": {"morning": "09:00", "evening": "18:00-20:00"}},
    "texts": {
        "walk": {"text": "Time for a walk, {name}?", "when": {"language": "en"}},
        "paseo": {"text": "¿Damos un paseo, {name}? Así sí.", "when": {"language": "es"}},
    },
    "question": {
        "text": "Did you walk? Reply 1 for yes, 2 for no.",
        "text_by": {"language": {"es": "¿Caminó? Responda 1 para sí, 2 para no."}},
        "answers": {"1": 1, "2": 0},
        "after_minutes": 120,
        "open_minutes": 180,
    },
}
