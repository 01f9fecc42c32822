"""Write a pilot's estimates into a draft protocol, keeping the draft's own keys and comments.

A term's random effect variance becomes the pilot's variance between people, but at least half that
estimate's standard error; a 0 in the draft stays. `allocation.b` and `first_reward_sd` become the
defaults at the pilot's scale, unless the draft or its preset sets them.
"""

import math
import re
import textwrap
from collections.abc import Mapping
from typing import Any

import tomlkit
from scipy.special import stdtrit
from tomlkit import TOMLDocument

from app.bandit.empirical_bayes import MIN_NOISE_VARIANCE
from app.trial.protocol.declaring import LARGE, SMALL
from app.trial.protocol.new import check_protocol, default_protocol
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.weak_priors import with_terms_as_tables
from app.trial.states.design import factors
from simulator.pilot.fitting import BLOCKS, Fitted, Weight, weights_of

_WIDENING = 2.0  # the next trial's people are not the pilot's
_FEW_PEOPLE = 20


def check_draft(keys: Mapping[str, Any]) -> Protocol:
    """A draft is a protocol in which a term's mean and sd may be left out."""
    keys = with_terms_as_tables(keys) if keys.get("design") == "custom" else keys
    filled = {
        block: {t: {"mean": 0, "sd": 1} | p if isinstance(p, dict) else p for t, p in terms.items()}
        for block in BLOCKS
        if isinstance(terms := keys.get(block), dict)
    }
    return check_protocol({**keys} | filled)


def with_priors(draft: str, protocol: Protocol, fitted: Fitted) -> str:
    # New keys go first: at the end, they would part a table from the comment above it.
    document, added = tomlkit.parse(draft), tomlkit.document()
    drafted, tables = document.unwrap(), {block: tomlkit.table() for block in BLOCKS}
    _set_scale(document, added, protocol, fitted)
    unseen, unsure, alike = [], [], []
    for at, weight in enumerate(weights_of(protocol)):
        if weight.block == "dosage" and not protocol.learns_cost:
            continue
        name = "dosage" if weight.block == "dosage" else f"{weight.block}.{weight.term}"
        if fitted.seen[at]:
            keys, remark, is_clear, differ = _estimated(fitted, at)
            unsure += [name] * (weight.block != "baseline" and not is_clear)
            alike += [name] * (not differ)
        else:
            keys = _open_prior(protocol, weight, fitted) | _drafted(drafted, protocol, weight)
            remark = "not estimated: in the pilot it is constant, or follows from other terms"
            unseen.append(name)
        entry = tomlkit.inline_table()
        entry.update({key: _rounded(value) for key, value in keys.items()})
        if weight.block == "dosage":
            _put(document if "dosage" in document else added, "dosage", entry, remark)
        else:
            _put(tables[weight.block], weight.term, entry, remark)
    for block, table in tables.items():
        document.pop(block, None)
        document[block] = table
    notes = _notes(fitted.people, unseen, unsure, alike)
    heading = [
        f"Priors from a pilot of {fitted.people:,} participants, by `rebandit-sim priors`.",
        "A mean is the pilot's estimate, and an sd is twice its standard error.",
        *notes,
    ]
    comment = "\n".join(
        textwrap.fill(s, 100, initial_indent="# ", subsequent_indent="#   ") for s in heading
    )
    parts = comment, tomlkit.dumps(added).strip(), tomlkit.dumps(document).strip()
    text = re.sub("\n{3,}", "\n\n", "\n\n".join(parts)) + "\n"
    check_protocol(tomlkit.parse(text).unwrap())
    return text


def _set_scale(
    document: TOMLDocument, added: TOMLDocument, protocol: Protocol, fitted: Fitted
) -> None:
    """The noise, and what goes with it where neither the draft nor its preset has said."""
    noise, paper = max(fitted.noise_variance, MIN_NOISE_VARIANCE), default_protocol()
    home = document if "noise_variance" in document else added
    _put(home, "noise_variance", _rounded(noise), "what the terms leave unexplained")
    if protocol.design == "miwaves" or protocol.preset != "paper":
        return
    ratio, remark = math.sqrt(noise / paper.noise_variance), "the default, at the pilot's scale"
    if "first_reward_sd" not in document:
        _put(added, "first_reward_sd", _rounded(paper.first_reward_sd * ratio), remark)
    home = document if "allocation" in document else added
    allocation = home.setdefault("allocation", tomlkit.inline_table())
    if "b" not in allocation:
        allocation["b"] = _rounded(max(paper.allocation.b / ratio, SMALL))


def _estimated(fitted: Fitted, at: int) -> tuple[dict[str, float], str, bool, bool]:
    """Its keys and a remark; and whether its sign, and differences between people, are clear."""
    mean, error = fitted.means[at], fitted.errors[at]
    variance, variance_error = fitted.variances[at], fitted.variance_errors[at]
    margin = float(stdtrit(fitted.people - 1, 0.975)) * error
    keys = {
        "mean": mean,
        "sd": min(max(_WIDENING * error, SMALL), LARGE),
        # Not 0, which would stop the trial from ever learning that people differ.
        "random_effect_variance": max(variance, variance_error / 2),
    }
    remark = f"95%: {mean - margin:.3g} to {mean + margin:.3g}"
    return keys, remark, abs(mean) > margin, variance >= 2 * variance_error


def _drafted(draft: Mapping[str, Any], protocol: Protocol, weight: Weight) -> dict[str, float]:
    """What the draft says of the term that the weight belongs to."""
    written = draft.get(weight.block) if weight.block in BLOCKS else None
    terms = written.items() if isinstance(written, dict) else ()  # a list gives only their names
    return next((own for term, own in terms if weight.term in protocol.columns_of(term)), {})


def _open_prior(protocol: Protocol, weight: Weight, fitted: Fitted) -> dict[str, float]:
    """It allows the term, at its largest, about one σ of effect."""
    names = [] if weight.block == "dosage" else factors(weight.term)
    largest = math.prod(max(-own.min, own.max, SMALL) for own in map(protocol.range_of, names))
    sd = min(max(math.sqrt(fitted.noise_variance) / largest, SMALL), LARGE)
    return {"mean": 0.0, "sd": sd, "random_effect_variance": (sd / 10) ** 2}


def _notes(people: int, unseen: list[str], unsure: list[str], alike: list[str]) -> list[str]:
    causes = {
        "The pilot says nothing of": unseen,
        "The pilot is too small to tell these from 0:": unsure,
        "The pilot is too small to tell whether people differ in": alike,
    }
    few = f"With only {people} participants, take every random_effect_variance as a rough guess."
    listed = [f"{cause} {', '.join(names)}." for cause, names in causes.items() if names]
    return listed + [few] * (people < _FEW_PEOPLE)


def _put(table: Any, key: str, value: object, remark: str) -> None:
    item = tomlkit.item(value)
    item.comment(remark)
    if key in table and isinstance(table[key], tomlkit.items.Table):
        del table[key]
    table[key] = item


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")
