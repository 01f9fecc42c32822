"""The methods' paragraphs on each learner, and the table of its priors."""

from collections.abc import Iterator, Mapping
from itertools import product

from app.service.manuscript.prose import (
    approximately,
    counted,
    every,
    listed,
    named,
    number,
    quoted,
    term,
)
from app.service.manuscript.record import TrialRecord
from app.tabular.writer import csv_line
from app.trial.learning.reward_model import DOSAGE_WEIGHT, WEAR_WEIGHT, RewardModel
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.protocol.stages import Pathway
from app.trial.protocol.tables import TermPrior
from app.trial.states.state_rules import Category

_SOURCE = "Ghosh et al. 2024, arXiv:2402.17739"


def learning_paragraphs(record: TrialRecord) -> Iterator[tuple[str, list[str]]]:
    """Yield a paragraph for each learner. A later one says only how it differs from the first."""
    first: tuple[str | None, list[str]] | None = None
    for protocol, component in _learners(record):
        sentences = list(filter(None, _model_sentences(protocol, component)))
        opening = []
        if protocol is not record.protocol:
            opening.append("Learning began only with one of the amendments described below.")
        if first is None:
            first = component, sentences
        else:
            opening.append(
                "This component had a separate model, specified as for "
                f"{named('component', [first[0]])} except as follows."
            )
            sentences = [sentence for sentence in sentences if sentence not in first[1]]
            if not sentences:
                opening[-1] = opening[-1].replace(" except as follows", "")
        updates = record.updates.get(component, 0)
        ending = f"The record holds {counted(updates, 'update')} of this model."
        heading = "Learning algorithm"
        if component:
            heading += f" of {named('component', [component])}"
        yield heading, [*opening, *sentences, ending]


def priors_csv(record: TrialRecord) -> str | None:
    """Return each weight's prior, as the learners hold them, or None if nothing learns."""
    rows: list[tuple[object, ...]] = []
    for protocol, component in _learners(record):
        model = RewardModel(protocol, protocol.keys_for(None, component))
        sds = model.prior.covariance.diagonal() ** 0.5
        variances = model.initial.random_effects_covariance.diagonal()
        columns = model.terms, model.prior.mean.tolist(), sds.tolist(), variances.tolist()
        meanings = [_meaning_of(name, model.keys) for name in model.terms]
        rows += [(component, *weight) for weight in zip(*columns, meanings, strict=True)]
    headings = "component", "weight", "prior_mean", "prior_sd", "starting_random_effect_variance"
    return "".join(map(csv_line, [(*headings, "meaning"), *rows])) if rows else None


def _meaning_of(weight: str, keys: ResolvedKeys) -> str:
    """Say what a weight stands for, and in which units its prior is."""
    block, _, name = weight.partition(".")
    units = "In the reward's units"
    if block == "level" or weight == WEAR_WEIGHT:
        sigma = approximately(keys.noise_variance**0.5)
        units += f"; the methods give it in starting residual standard deviations, of {sigma} each"
    of_weight = {
        WEAR_WEIGHT: "Habituation: how a message's effect changes with the slower average of "
        "earlier messages",
        DOSAGE_WEIGHT: "Delayed cost: how the reward changes with the average of the messages at "
        "the last six points",
    }
    part = "its intercept" if name == "intercept" else f"its coefficient of {term(name)}"
    of_block = {
        "alpha": f"The reward without a message: {part}",
        "beta": f"The effect of a message: {part}",
        "gamma": f"The adjustment for the probability of a message: {part}",
        "level": "A level's deviation from the effect of a message; the weight's name gives the "
        "factor, the level and the term",
    }
    return f"{of_weight.get(weight) or of_block[block]}. {units}."


def _learners(record: TrialRecord) -> Iterator[tuple[Protocol, str | None]]:
    """Yield each component that ever learned, with the first version in which it did."""
    for component in record.protocol.learning_components:
        for protocol in record.versions:
            if protocol.keys_for(None, component).learns:
                yield protocol, component
                break


def _model_sentences(protocol: Protocol, component: str | None) -> Iterator[str]:
    """Yield a sentence on each aspect of a model, also where it lacks what another may have."""
    keys = protocol.keys_for(None, component)
    yield _kind_of_model(keys)
    yield f"The reward without a message was modelled by {_terms(keys, keys.baseline)}."
    yield f"The effect of a message was modelled by {_terms(keys, keys.advantage)}."
    yield _levels(protocol, component)
    centred = "centred on their probability" if keys.action_centering else "not centred"
    yield f"Actions were {centred}."
    yield _delayed_cost(keys)
    yield _wear(protocol, keys)
    yield f"The residual variance started at {approximately(keys.noise_variance)}."
    yield _updates(keys)
    yield _data(protocol, component)
    yield _curve(keys)


def _kind_of_model(keys: ResolvedKeys) -> str:
    """Name the model."""
    if not keys.personalises:
        return (
            "The reward was modelled by Bayesian linear regression, with one set of weights for "
            "all participants, and independent normal priors."
        )
    correlated = "correlated" if keys.covariance == "full" else "independent"
    return (
        f"The reward was modelled by a Bayesian linear mixed model, based on reBandit ({_SOURCE}), "
        "in which each participant's weights were the population's, with independent normal "
        f"priors, plus {correlated} normal random effects (their starting variances are in "
        "the supplementary table of priors)."
    )


def _terms(keys: ResolvedKeys, priors: Mapping[str, TermPrior]) -> str:
    """List a block's terms with their priors. Terms that share a prior are listed together."""
    by_prior: dict[str, list[str]] = {}
    for name, prior in priors.items():
        shown = "an intercept" if name == "intercept" else term(name)
        if isinstance(rule := keys.state.get(name), Category):
            shown = f"{shown} with {quoted(rule.values[0])} as its reference"
        by_prior.setdefault(_normal(prior.mean, prior.sd), []).append(shown)
    terms = listed(
        f"{listed(names)} ({'each with ' * (len(names) > 1)}{prior})"
        for prior, names in by_prior.items()
    )
    if all(prior.weak for prior in priors.values()):
        return f"{terms}, which are the software's weakly informative priors"
    return terms


def _normal(mean: float, sd: float) -> str:
    """Write a normal prior."""
    return f"prior mean {approximately(mean)}, SD {approximately(sd)}"


def _levels(protocol: Protocol, component: str | None) -> str:
    """Describe the weights of the learned factors, if any model has some."""
    factors = dict(protocol.declared_as_learned(component))
    if not factors:
        others = any(map(protocol.declared_as_learned, protocol.learning_components))
        return "No factor's levels were learned." * others
    by_sd: dict[float, list[str]] = {}
    for name, factor in factors.items():
        by_sd.setdefault(factor.sd, []).append(name)
    each = (f"{named('factor', names)} ({_normal(0, sd)})" for sd, names in by_sd.items())
    return (
        f"Each level of {listed(each)} had its own deviation from that effect, in units of the "
        "starting residual standard deviation."
    )


def _delayed_cost(keys: ResolvedKeys) -> str:
    """Say how the model allowed for a message's cost to later rewards."""
    if keys.learns_cost:
        return (
            "A message's cost to later rewards was estimated from a weighted average of the "
            f"messages at the last six points ({_normal(keys.dosage.mean, keys.dosage.sd)}), and "
            "was set against its immediate effect."
        )
    if not keys.action_cost:
        return "No delayed cost of a message was allowed for."
    return (
        "To allow for a message's delayed cost, the reward that the model learned from was reduced "
        f"after a message by {number(keys.action_cost)} times the standard deviation of the "
        f"participant's rewards so far ({approximately(keys.first_reward_sd)} until they had two)."
    )


def _wear(protocol: Protocol, keys: ResolvedKeys) -> str:
    """Say how the model allowed for messages wearing off, if any model did."""
    if not (wear := keys.wear):
        return "Habituation was not modelled." * bool(protocol.wear_by_component)
    sigma = keys.noise_variance**0.5
    return (
        f"Habituation was modelled by letting a message's effect depend on a slower average, over "
        f"{wear.window} points with a decay of {number(wear.decay)} "
        f"({_normal(wear.mean, wear.sd)}, in starting residual standard deviations, or "
        f"{_normal(wear.mean * sigma, wear.sd * sigma)} in the reward's units). The population's "
        "delayed effects came from a second regression without the context, and the cost of "
        f"weakening later messages was multiplied by {number(wear.caution)}."
    )


def _updates(keys: ResolvedKeys) -> str:
    """Say when the posterior and the variances were to be estimated."""
    variances = "the residual variance was"
    if keys.personalises:
        variances = "the residual variance and the random effects' covariance were"
    penalty = ""
    if keys.personalises and keys.shrinkage:
        penalty = (
            ", with a penalty that held the covariance near its starting value as firmly as "
            f"{counted(keys.shrinkage, 'further participant')} would"
        )
    return (
        f"The posterior was scheduled to be updated {every(keys.update_every_days)}, and "
        f"{variances} re-estimated by empirical Bayes "
        f"{every(keys.hyperparameter_every_days)}{penalty}."
    )


def _data(protocol: Protocol, component: str | None) -> str:
    """Say which points the model learned from."""
    teaching = [arm for arm in protocol.arms if protocol.teaches(Pathway(arm), component)]
    source = f" in {named('arm', teaching)}" if teaching else ""
    exceptions: dict[str, None] = {}
    for name, stage in protocol.stages.items():
        for first, arm in product(filter(stage.takes, protocol.arms or [None]), stage.arms):
            teaches = protocol.teaches(Pathway.of(first, {name: arm}), component)
            if teaches != protocol.teaches(Pathway(first), component):
                joining = "and" if teaches else "but not"
                exceptions[f", {joining} after allocation to {quoted(arm)}"] = None
    source += "".join(exceptions)
    return (
        f"The model learned from the available points with a reward{source}; missing rewards "
        "were not imputed."
    )


def _curve(keys: ResolvedKeys) -> str:
    """Say how an estimated advantage became a probability."""
    if not keys.learns_sending:
        return "The model chose among the levels of a message, and not whether to send one."
    curve = keys.allocation
    basis = "evaluated at the posterior mean of x"
    if curve.uncertainty:
        basis = "averaged over the posterior of x"
        if curve.uncertainty != 1:
            basis += f" with its variance multiplied by {number(curve.uncertainty)}"
    rescaled = ", with b rescaled by the starting over the fitted residual standard deviation"
    return (
        f"The probability of a message was {number(curve.lower)} + "
        f"{number(round(curve.upper - curve.lower, 12))}/(1 + c·exp(−b·x)), {basis}, where x is a "
        "message's estimated effect on the reward at that point, less any cost to later rewards "
        f"that the model allowed for, b = {approximately(curve.b)} and c = {number(curve.c)}"
        f"{rescaled * curve.follows_noise}; if the model failed, it was "
        f"{number(keys.fallback_probability)}."
    )
