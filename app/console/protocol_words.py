"""A protocol's settings, each in a sentence. Those that this protocol does not use are left out."""

from collections.abc import Iterator

from app.trial.protocol import Protocol
from app.web.templating import plain, share, words

Explained = Iterator[tuple[str, str]]  # a key, and what its value means

_DESIGNS = {
    "miwaves": "The app reports a survey twice a day, as in the MiWaves study.",
    "custom": "The study names its own states and reward.",
}
_POLICIES = {
    "rebandit": "It learns how much a message helps each participant, borrowing from the others.",
    "blr": "It learns how much a message helps, with one model for everyone.",
    "fixed": "It does not learn: everyone has the same probability of a message.",
}


def explained(protocol: Protocol) -> list[tuple[str, str]]:
    learning = _learning(protocol) if protocol.policy != "fixed" else ()
    return [*_schedule(protocol), *_messages(protocol), *learning]


def _schedule(p: Protocol) -> Explained:
    yield "design", _DESIGNS[p.design]
    yield "days", f"Each participant takes part for {p.days} days."
    yield "times_of_day", f"Each day has these decision points: {', '.join(p.times_of_day)}."
    yield "timezone", f"The study's clock, and participants' by default, is in {p.timezone}."
    yield (
        "late_hours",
        f"A day's decisions can be asked for until {plain(p.late_hours)} hours after midnight.",
    )
    yield (
        "reward",
        f"The reward, which is the outcome of a point, runs from {plain(p.reward.min)} to "
        f"{plain(p.reward.max)}.",
    )
    for name, rule in p.state.items():
        allowed = p.range_of(name)
        limits = f"{plain(allowed.min)} to {plain(allowed.max)}"
        yield "state", f"The state “{words(name)}” runs from {limits}. It is {rule.meaning()}."
    if p.design == "custom" or p.attributes:
        fate = "is refused" if p.out_of_range == "refuse" else "counts as the nearest bound"
        yield "out_of_range", f"A value outside its range {fate}."


def _messages(p: Protocol) -> Explained:
    yield "policy", _POLICIES[p.policy]
    if p.policy == "fixed":
        yield "fixed_probability", f"That probability is {plain(100 * p.fixed_probability)}%."
    else:
        bounds = f"{plain(100 * p.allocation.lower)}% and {plain(100 * p.allocation.upper)}%"
        yield "allocation", f"The probability of a message stays between {bounds}."
        yield "fallback_probability", f"If the policy fails, it is {share(p.fallback_probability)}."
    if warm_up := p.warm_up:
        times = [f"in each participant's first {warm_up.days} days"] * bool(warm_up.days)
        if warm_up.participants and p.policy != "fixed":
            times.append(f"until the policy has learned from {warm_up.participants:,} people")
        if times:
            yield (
                "warm_up",
                f"The probability is {share(warm_up.probability)} {', and '.join(times)}.",
            )
    if p.max_messages_per_day is not None:
        yield (
            "max_messages_per_day",
            f"A participant's messages in a day are at most {p.max_messages_per_day}.",
        )
    if gap := p.min_points_between_messages:
        yield (
            "min_points_between_messages",
            f"After a message, no other is sent for {gap} point{'s' * (gap > 1)}.",
        )
    if p.messages:
        total = sum(p.messages.values())
        kinds = ", ".join(f"{kind} {share(part, total)}" for kind, part in p.messages.items())
        yield "messages", f"A message's kind is drawn at random: {kinds}."


def _learning(p: Protocol) -> Explained:
    if p.preset == "recommended":
        yield "preset", "The settings that the protocol left out are the recommended ones."
    nights = "each night" if p.update_every_days == 1 else f"every {p.update_every_days} days"
    yield "update_time", f"The policy is updated {nights} at {p.update_time}."
    yield (
        "hyperparameter_every_days",
        f"Every {p.hyperparameter_every_days} days it also estimates its variances anew.",
    )
    curve = p.allocation
    basis = "the estimated benefit alone"
    if curve.uncertainty:
        basis = f"the benefit and {plain(curve.uncertainty)} times its variance"
    scaled = ", which follows the fitted noise" if curve.follows_noise else ""
    yield (
        "allocation",
        f"The probability follows {basis}, along a curve of steepness {curve.b:.4g}{scaled}. With "
        f"no benefit it is {share(curve.lower + (curve.upper - curve.lower) / (1 + curve.c))}.",
    )
    if p.learns_cost:
        yield (
            "dosage",
            f"It learns what a message does to later rewards, starting from {p.dosage.mean:.3g} "
            f"with a standard deviation of {p.dosage.sd:.3g}.",
        )
    elif p.action_cost:
        yield (
            "action_cost",
            f"A message is assumed to cost {plain(p.action_cost)} standard deviations of the "
            f"participant's rewards.",
        )
        yield (
            "first_reward_sd",
            f"Until someone has two rewards, that standard deviation is {p.first_reward_sd:.3g}.",
        )
    yield (
        "noise_variance",
        f"Rewards are first assumed to scatter with a variance of {p.noise_variance:.4g}.",
    )
    if p.action_centering:
        yield (
            "action_centering",
            "Actions are centred on their probability, which guards against a wrong baseline.",
        )
    if p.policy == "rebandit":
        yield from _differences(p)


def _differences(p: Protocol) -> Explained:
    priors = [*p.baseline.values(), *p.advantage.values(), *[p.dosage] * p.learns_cost]
    if any(prior.random_effect_variance is None for prior in priors):
        yield (
            "random_effects_variance",
            f"People are first assumed to differ in a term with a variance of "
            f"{plain(p.random_effects_variance)}.",
        )
    related = "may go together" if p.covariance == "full" else "are taken as unrelated"
    yield "covariance", f"A person's differences in the terms {related}."
    if p.shrinkage:
        scaled = ", scaled by the fitted noise" if p.shrinkage_follows_noise else ""
        yield (
            "shrinkage",
            f"Those variances are held near their start{scaled}, as firmly as {plain(p.shrinkage)} "
            f"more participants would.",
        )
