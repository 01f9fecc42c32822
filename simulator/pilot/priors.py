"""Write a pilot's estimates into a draft protocol, keeping the draft's own keys and comments.

A term's random effect variance becomes the pilot's variance between people, but at least half that
estimate's standard error; a 0 in the draft stays. `allocation.b` and `first_reward_sd` become the
defaults at the pilot's scale, unless the draft or its preset sets them.
"""

import math
import textwrap
import tomllib
from typing import NamedTuple

import tomlkit
from scipy.special import stdtrit

from app.bandit.empirical_bayes import MIN_NOISE_VARIANCE
from app.trial.errors import Invalid
from app.trial.protocol.declaring import LARGE, SMALL
from app.trial.protocol.new import check_protocol, default_protocol
from app.trial.protocol.protocol import Protocol
from app.trial.states.design import states_in_term
from simulator.pilot.draft import Draft
from simulator.pilot.fitting import PilotFit, Weight, model_weights

_SD_PER_STANDARD_ERROR = 2.0  # the next trial's people are not the pilot's
_FEW_PEOPLE = 20
NO_MESSAGES = (
    "Nobody in the pilot got a message, so it says nothing of what messages do, at once or later."
)


class _EstimatedPrior(NamedTuple):
    """A term's prior from the pilot, and how clear the pilot is about that term."""

    keys: dict[str, float]  # as they are written in the protocol
    remark: str
    differs_from_zero: bool
    differs_between_people: bool


def with_priors(draft: Draft, protocol: Protocol, fit: PilotFit) -> str:
    """Return the draft's TOML with the pilot's estimates as its priors, under a heading of notes.

    `protocol` is the draft, validated and reduced to the component that was fitted.
    """
    _write_noise_and_scale(draft, protocol, fit)
    blocks_to_write = ["baseline"]
    if fit.has_messages:
        blocks_to_write += ["advantage", "dosage"] if protocol.learns_cost else ["advantage"]
    not_estimable = []
    unclear_sign = []
    unclear_variance = []
    for position, weight in enumerate(model_weights(protocol)):
        if weight.block not in blocks_to_write:
            continue
        if fit.is_estimable[position]:
            estimate = _estimated_prior(fit, position)
            keys = estimate.keys
            remark = estimate.remark
            if weight.block != "baseline" and not estimate.differs_from_zero:
                unclear_sign.append(weight.name)
            if not estimate.differs_between_people:
                unclear_variance.append(weight.name)
        else:
            keys = _weak_prior(protocol, weight, fit) | _drafted_prior(draft, protocol, weight)
            remark = "not estimated: in the pilot it is constant, or follows from other terms"
            not_estimable.append(weight.name)
        entry = tomlkit.inline_table()
        entry.update({key: _rounded(value) for key, value in keys.items()})
        if weight.block == "dosage":
            draft.set_key("dosage", entry, remark)
        else:
            draft.set_term(weight.block, weight.term, entry, remark)

    whose = f" of {draft.component}" if draft.component else ""
    sentences = [
        f"Priors{whose} from a pilot of {fit.people:,} participants, by `rebandit-sim priors`.",
        "A mean is the pilot's estimate, and an sd is twice its standard error.",
        *([] if fit.has_messages else [f"{NO_MESSAGES} Those priors are still the draft's."]),
        *_caveats(fit.people, not_estimable, unclear_sign, unclear_variance),
    ]
    heading = "\n".join(
        textwrap.fill(sentence, 100, initial_indent="# ", subsequent_indent="#   ")
        for sentence in sentences
    )
    text = draft.text(heading)
    try:
        check_protocol(tomllib.loads(text))
    except Invalid as refusal:
        cause = "" if fit.has_messages else "; a pilot without messages gives only the baseline's"
        raise Invalid(refusal.code, refusal.detail + cause) from None
    return text


def _write_noise_and_scale(draft: Draft, protocol: Protocol, fit: PilotFit) -> None:
    """Write the noise variance, and scale the defaults that go with it to the pilot's outcome.

    What the draft or its preset sets is not scaled.
    """
    noise_variance = max(fit.noise_variance, MIN_NOISE_VARIANCE)
    draft.set_key("noise_variance", _rounded(noise_variance), "what the terms leave unexplained")
    if protocol.design == "miwaves" or protocol.preset != "paper":
        return
    paper = default_protocol()
    sd_ratio = math.sqrt(noise_variance / paper.noise_variance)
    if "first_reward_sd" not in draft.scaled_keys:
        remark = "the default, at the pilot's scale"
        draft.set_key("first_reward_sd", _rounded(paper.first_reward_sd * sd_ratio), remark)
    if not draft.has_steepness:
        draft.set_steepness(_rounded(max(paper.allocation.b / sd_ratio, SMALL)))


def _estimated_prior(fit: PilotFit, position: int) -> _EstimatedPrior:
    """Return the prior that the pilot gives to the weight at this position."""
    mean = fit.means[position]
    standard_error = fit.standard_errors[position]
    variance = fit.variances[position]
    variance_error = fit.variance_standard_errors[position]
    margin = float(stdtrit(fit.people - 1, 0.975)) * standard_error
    return _EstimatedPrior(
        keys={
            "mean": mean,
            "sd": min(max(_SD_PER_STANDARD_ERROR * standard_error, SMALL), LARGE),
            # A variance of 0 would stop the trial from ever learning that people differ.
            "random_effect_variance": max(variance, variance_error / 2),
        },
        remark=f"95%: {mean - margin:.3g} to {mean + margin:.3g}",
        differs_from_zero=abs(mean) > margin,
        differs_between_people=variance >= 2 * variance_error,
    )


def _drafted_prior(draft: Draft, protocol: Protocol, weight: Weight) -> dict[str, float]:
    """Return what the draft itself says of the prior of the term that this weight belongs to."""
    terms = draft.scaled_keys.get(weight.block)
    if weight.block == "dosage":
        return terms or {}
    if not isinstance(terms, dict):  # a list gives only the terms' names
        return {}
    matching = (prior for term, prior in terms.items() if weight.term in protocol.columns_of(term))
    return next(matching, {})


def _weak_prior(protocol: Protocol, weight: Weight, fit: PilotFit) -> dict[str, float]:
    """Return a prior that allows the term, at its largest value, about one σ of effect."""
    names = [] if weight.block == "dosage" else states_in_term(weight.term)
    ranges = [protocol.range_of(name) for name in names]
    largest_value = math.prod(max(-limits.min, limits.max, SMALL) for limits in ranges)
    sd = min(max(math.sqrt(fit.noise_variance) / largest_value, SMALL), LARGE)
    return {"mean": 0.0, "sd": sd, "random_effect_variance": (sd / 10) ** 2}


def _caveats(
    people: int, not_estimable: list[str], unclear_sign: list[str], unclear_variance: list[str]
) -> list[str]:
    """Return sentences on what the pilot cannot tell, from the names of the terms concerned."""
    terms_by_opening = {
        "The pilot says nothing of": not_estimable,
        "The pilot is too small to tell these from 0:": unclear_sign,
        "The pilot is too small to tell whether people differ in": unclear_variance,
    }
    sentences = [
        f"{opening} {', '.join(terms)}." for opening, terms in terms_by_opening.items() if terms
    ]
    if people < _FEW_PEOPLE:
        sentences.append(
            f"With only {people} participants, take every random_effect_variance as a rough guess."
        )
    return sentences


def _rounded(value: float) -> float:
    """Round to four significant digits."""
    return float(f"{value:.4g}")
