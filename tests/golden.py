"""Exact results for a small made-up history."""

import json
from itertools import groupby
from pathlib import Path

import numpy as np

from app.bandit.model import summarise
from app.trial.assignment.rules import rules_for
from app.trial.participants.situations import Situation
from app.trial.protocol.new import default_protocol

GOLDEN = json.loads((Path(__file__).parent / "data" / "golden.json").read_text(encoding="utf-8"))
RULES = rules_for(default_protocol())
MODEL = RULES.model
CURVE = MODEL.protocol.allocation.model_dump(exclude={"follows_noise"})


def in_state(state):
    return Situation(dict(zip(("engaged", "evening", "no_cannabis"), state, strict=True)))


def _history(rows):
    terms = MODEL.terms_of([in_state(row["state"]) for row in rows])
    actions, probabilities = ([row[name] for row in rows] for name in ("action", "probability"))
    features = MODEL.features(terms, actions, probabilities)
    return features, np.array([row["engineered_reward"] for row in rows])


_ROWS = sorted(GOLDEN["rows"], key=lambda row: row["participant"])
HISTORIES = {
    name: _history(list(rows)) for name, rows in groupby(_ROWS, lambda row: row["participant"])
}
DATA = summarise(HISTORIES.values(), MODEL.size)
