"""The protocol's keys: every choice that a study makes, each declared once.

Checks of input, storage, amendments, blinding, the console's words and the manual's table all
follow from these declarations. Add a new key at the end, with `since` set to the next format.
"""

from typing import Annotated, Literal

from pydantic import Field

from app.bandit.empirical_bayes import MIN_NOISE_VARIANCE
from app.trial.fields import WHOLE, ClockTime, Input, TimeZone
from app.trial.protocol.declaring import (
    LARGE,
    MAX_FACTORS,
    MAX_WEIGHTS,
    MOST_DAYS_AHEAD,
    Days,
    Name,
    Needed,
    NonNegative,
    Positive,
    Probability,
    key,
)
from app.trial.protocol.factors import Factor
from app.trial.protocol.overlays import (
    Arm,
    Component,
    DailyCap,
    EventCount,
    Gap,
    Kinds,
    Minutes,
    OutcomeRanges,
    PolicyName,
    Send,
    TimesOfDay,
    Weekdays,
    WeeklyCap,
)
from app.trial.protocol.state_input import NewStateRule
from app.trial.protocol.tables import (
    Allocation,
    Budget,
    DosagePrior,
    RewardRange,
    TermPrior,
    WarmUp,
    Wear,
)
from app.trial.schedule.points import MOST_EVENTS
from app.trial.states import custom, miwaves
from app.trial.states.design import Design
from app.trial.states.state_rules import Category
from app.trial.wording import plain, share, words

DESIGNS: dict[str, Design] = {"miwaves": miwaves, "custom": custom}


class Keys(Input):
    # The formatter would give each argument a line, and the keys would no longer read as a table.
    # fmt: off
    design: Literal["miwaves", "custom"] = key(
        "miwaves", "how a report becomes a state and a reward", "design", blinded=False,
        words=lambda p: DESIGNS[p.design].WORDS,
    )
    policy: PolicyName = key(
        "rebandit", "`blr` has one model for everyone; `fixed` and `budget` do not learn",
        "messages", amendable="not between the two that learn",
        used=lambda p: p.send == "randomised",
        words=lambda p: {
            "rebandit": "It learns how much a message helps each participant, borrowing from the "
            "others.",
            "blr": "It learns how much a message helps, with one model for everyone.",
            "fixed": "Everyone has the same probability of a message, which is not learned.",
            "budget": "A day's messages are spread over its points, however many those are.",
        }[p.policy],
    )
    days: Days = key(
        30, "each participant's days", "design", amendable=True, blinded=False,
        words="Each participant takes part for {} days.",
    )
    times_of_day: TimesOfDay = key(
        ..., "the names of a day's decision points, in order", "design", blinded=False,
        words="Each day has these decision points: {}.", used=lambda p: p.times_of_day,
    )
    state: Annotated[dict[Name, NewStateRule], Field(max_length=MAX_WEIGHTS)] = key(
        dict, "the values that a decision sees, by name", "design", blinded=False,
        amendable="ranges and defaults",
        words=lambda p: (
            f"The state “{words(name)}” "
            + (f"is {rule}" if isinstance(rule, Category) else f"runs from {p.range_of(name)}")
            + f". It is {rule.meaning()}."
            for name, rule in p.state.items()
        ),
    )
    reward: RewardRange = key(
        ..., "`{min, max}`", "design", amendable=True, blinded=False,
        words="The reward, which is the outcome of a point, runs from {}.",
    )
    action_cost: NonNegative = key(
        0.1, "λ, the assumed delayed cost of a message", "learning", amendable=True,
        words="A message is assumed to cost {} standard deviations of the participant's rewards.",
        used=lambda p: p.action_cost and not p.learns_cost,
    )
    first_reward_sd: NonNegative = key(
        1.12,  # the paper's estimate
        "stands in for a participant's standard deviation while they have one reward", "learning",
        amendable=True, used=lambda p: p.action_cost and not p.learns_cost,
        words=lambda p: "Until someone has two rewards, that standard deviation is "
        f"{p.first_reward_sd:.3g}.",
    )
    delayed_cost: Literal["fixed", "learned"] = key(
        "fixed", "`learned` estimates that cost, and ignores λ", "learning"
    )
    allocation: Allocation = key(
        Allocation(), "the curve from advantage to probability", "messages", amendable=True,
        words=lambda p: p.allocation.words(), used=lambda p: p.learns_sending,
    )
    baseline: Annotated[dict[str, TermPrior], Field(min_length=1)] = key(
        ..., "the [terms](#terms-and-priors) of the reward without a message", "learning"
    )
    advantage: Annotated[dict[str, TermPrior], Field(min_length=1)] = key(
        ..., "the terms of what a message adds, in the same form", "learning"
    )
    dosage: DosagePrior = key(
        DosagePrior(), "the prior of a learned cost's weight δ", "learning",
        words=lambda p: "It learns what a message does to later rewards, starting from "
        f"{p.dosage.mean:.3g} with a standard deviation of {p.dosage.sd:.3g}.",
        used=lambda p: p.learns_cost,
    )
    noise_variance: Annotated[float, Field(ge=MIN_NOISE_VARIANCE, le=LARGE**2), Needed(gt=0)] = key(
        0.85, "the starting σ²", "learning",
        words=lambda p: "Rewards are first assumed to scatter with a variance of "
        f"{p.noise_variance:.4g}.",
    )
    random_effects_variance: Positive = key(
        0.01, "the starting variance of each random effect", "learning",
        words="People are first assumed to differ in a term with a variance of {}.",
        used=lambda p: p.personalises and any(
            prior.random_effect_variance is None
            for prior in (*p.baseline.values(), *p.advantage.values(), *[p.dosage] * p.learns_cost)
        ),
    )
    covariance: Literal["full", "diagonal"] = key(
        "full", "the form of Σu", "learning", used=lambda p: p.personalises,
        words=lambda p: "A person's differences in the terms "
        + ("may go together." if p.covariance == "full" else "are taken as unrelated."),
    )
    shrinkage: NonNegative = key(
        10.0, "ν, which holds Σu near its start; 0 is the paper's objective", "learning",
        words=lambda p: "Those variances are held near their start"
        + ", scaled by the fitted noise" * p.shrinkage_follows_noise
        + f", as firmly as {plain(p.shrinkage)} more participants would.",
        used=lambda p: p.personalises and p.shrinkage,
    )
    fixed_probability: Probability = key(
        0.5, "for the `fixed` policy", "messages", amendable=True,
        used=lambda p: p.policy == "fixed" and p.send == "randomised",
        words=lambda p: f"That probability is {plain(100 * p.fixed_probability)}%.",
    )
    fallback_probability: Probability = key(
        0.5, "used when the policy cannot be read or gives no finite probability", "messages",
        amendable=True, used=lambda p: p.learns_sending,
        words=lambda p: f"If the policy fails, it is {share(p.fallback_probability)}.",
    )
    timezone: TimeZone = key(
        "UTC", "of the nightly update, and the participants' default", "design", amendable=True,
        blinded=False, words="The study's clock, and participants' by default, is in {}.",
    )
    update_time: ClockTime = key(
        "04:00", "when the nightly update is due", "learning", amendable=True,
        words=lambda p: "The policy is updated "
        + ("each night" if p.update_every_days == 1 else f"every {p.update_every_days} days")
        + f" at {p.update_time}.",
    )
    hyperparameter_every_days: Days = key(
        7, "how often σ² and Σu are fitted", "learning", amendable=True,
        words="Every {} days it also estimates its variances anew.",
    )
    late_hours: Annotated[float, Field(ge=0, le=24)] = key(
        6.0, "how long after a day's end its decisions are still taken", "design",
        amendable=True, blinded=False,
        words="A day's decisions can be asked for until {} hours after its end.",
    )
    out_of_range: Literal["refuse", "clip"] = key(
        "refuse",
        "with `clip`, a state or reward outside its range counts as the nearest bound, with a "
        "note; the value as sent is kept too",
        "design", amendable=True, since=2, used=lambda p: p.design == "custom" or p.attributes,
        words=lambda p: "A value outside its range "
        + ("is refused." if p.out_of_range == "refuse" else "counts as the nearest bound."),
    )
    warm_up: WarmUp | None = key(
        None, "a fixed probability at first; give `days`, `participants` or both", "messages",
        amendable=True, since=2, words=lambda p: p.warm_up.words(p.learns),
    )
    max_messages_per_day: DailyCap | None = key(
        None, "once a participant has had this many, the rest of their day is unavailable",
        "messages", amendable=True, since=2,
        words="A participant's messages in a day are at most {}.",
    )
    min_points_between_messages: Gap | None = key(
        None, "with 2, the two points after each message are unavailable", "messages",
        amendable=True, since=2, used=lambda p: p.min_points_between_messages,
        words=lambda p: f"After a message, no other is sent for {p.min_points_between_messages} "
        f"point{'s' * (p.min_points_between_messages > 1)}.",
    )
    update_every_days: Days = key(
        1, "with 3, updates run on the nights 3, 6, 9, … days after `starts_at`", "learning",
        amendable=True, since=2,
    )
    messages: Kinds | None = key(
        None,
        "`{kind = share}`. When the action is 1, a second draw picks the kind, in proportion to "
        "the shares. The answer has `message`, and its `message_probability` given a message.",
        "messages", amendable=True, amended_whole=True, since=2,
        words=lambda p: "A message's kind is drawn at random: " + ", ".join(
            f"{kind} {share(part, sum(p.messages.values()))}" for kind, part in p.messages.items()
        ) + ".",
    )
    action_centering: bool = key(
        True, "false drops the γ weights", "learning", since=2, used=lambda p: p.action_centering,
        words="Actions are centred on their probability, which guards against a wrong baseline.",
    )
    shrinkage_follows_noise: bool = key(
        False, "true scales Σu's start by the fitted σ² over the starting σ²", "learning", since=2
    )
    preset: Literal["paper", "recommended", "recommended-2"] = key(
        "paper", "it fills in the keys that are left out", "learning", since=2,
        words="The settings that the protocol left out are the {} ones.",
        used=lambda p: p.preset != "paper",
    )
    wear: Wear | None = key(
        None, "learn a message's cost without the states, and how messages wear off; it needs "
        "a learned `delayed_cost`",
        "learning", since=3, words=lambda p: p.wear.words(),
    )
    extra_fields: Literal["refuse", "keep"] = key(
        "refuse",
        "with `keep`, a report's unknown field is stored, named in `notes` and in one incident, "
        "and used by nothing",
        "design", amendable=True, since=3,
        words=lambda p: "A report with an unknown field "
        + ("is refused." if p.extra_fields == "refuse" else "is kept; that field is not used."),
    )
    outcomes: OutcomeRanges = key(
        dict, "`{name = {min, max}}`: further outcomes, which are never learned from", "design",
        amendable="ranges, and new ones", blinded=False, since=3,
        words=lambda p: (
            f"The further outcome “{words(name)}” runs from {limits}. It is not learned from."
            for name, limits in p.outcomes.items()
        ),
    )
    weekdays: Weekdays | None = key(
        None, "such as `[\"sunday\"]`; on other days no point is due, and none is randomised",
        "design", blinded=False, since=3, words="There are decision points only on {}.",
    )
    send: Send = key(
        "randomised", "`never` and `always` give the probability 0 and 1, whatever the policy",
        "messages", amendable=True, since=3, used=lambda p: p.send != "randomised",
        words="Whatever the policy, a message is {} sent.",
    )
    arms: Annotated[dict[Name, Arm], Field(max_length=16)] = key(
        dict, "`{name = {share, …}}`: [groups of people](arms.md#arms) with rules of their own",
        "messages", amendable="not names, shares or `teaches`", since=3,
        words=lambda p: (
            f"The arm “{name}” has {share(arm.share, sum(a.share for a in p.arms.values()))} of "
            f"the participants, and {arm.words()}." + " The model learns from it." * p.teaches(name)
            for name, arm in p.arms.items()
        ),
    )
    stratify_by: Annotated[list[Name], Field(max_length=8)] = key(
        list, "attributes with `values`, within which the arms are balanced", "messages", since=3,
        words="Arms are drawn in balanced blocks within each {}.", used=lambda p: p.stratify_by,
    )
    components: Annotated[dict[Name, Component], Field(max_length=12)] = key(
        dict, "`{name = {times_of_day, …}}`: [interventions](arms.md#components) with points of "
        "their own", "messages", amendable="not names, times or weekdays", since=3,
        words=lambda p: (
            f"The component “{name}” has {own.words()}." for name, own in p.components.items()
        ),
    )
    learning_component: Name | None = key(
        None, "the one component that may learn; by default the one that does, or else the first",
        "learning", since=3, words="Only the component “{}” is learned from.",
    )
    factors: Annotated[dict[Name, Factor], Field(max_length=MAX_FACTORS)] = key(
        dict, "`{name = {shares, …}}`: [what is drawn about a message](factors.md)", "messages",
        amendable="shares, `exploration` and `steepness`; new fixed ones", since=3,
        words=lambda p: (said for name, own in p.factors.items() for said in own.words(name)),
    )
    day_starts_at: ClockTime = key(
        "00:00", "with 04:00, a point at 00:30 [belongs to the day before](time.md#which-day)",
        "design", amendable=True, blinded=False, since=3, words="A day starts at {}.",
        used=lambda p: p.day_starts_at != "00:00",
    )
    expires_after_minutes: Minutes | None = key(
        None, "a request that arrives later after its `at` is recorded, and not randomised",
        "messages", amendable=True, since=3,
        words="A request that is over {} minutes old is not randomised.",
    )
    min_minutes_between_messages: Minutes | None = key(
        None, "a point that is nearer to a message is unavailable", "messages", amendable=True,
        since=3, words="Messages are at least {} minutes apart.",
    )
    max_messages_per_week: WeeklyCap | None = key(
        None, "in any seven days running", "messages", amendable=True, since=3,
        words="A participant's messages in any seven days are at most {}.",
    )
    triggered: bool = key(
        False, "its points are [events](time.md#triggered-points), and it has no `times_of_day`",
        "design", blinded=False, since=3, used=lambda p: p.triggered and not p.components,
        words="Events trigger the decision points, so none is ever due or missed.",
    )
    max_points_per_day: EventCount = key(
        MOST_EVENTS, "of each triggered component", "design", blinded=False, since=3,
        words="A day takes at most {} events of a kind.", used=lambda p: p.schedule.triggered,
    )
    budget: Budget | None = key(
        None, "for [that policy](time.md#budgets)", "messages", amendable=True, since=3,
        words=lambda p: f"The budget is {p.budget}.",
    )
    ahead_days: Annotated[int, Field(ge=0, le=MOST_DAYS_AHEAD), WHOLE] = key(
        0, "how many days a phone may [decide ahead](time.md#deciding-ahead)", "design",
        amendable=True, blinded=False, since=3, used=lambda p: p.ahead_days,
        words="A phone may fetch its decisions up to {} days ahead.",
    )
    min_minutes_between_events: Minutes | None = key(
        None, "an event that is nearer to its component's last randomised one is unavailable",
        "messages", amendable=True, since=4, used=lambda p: p.schedule.triggered,
        words="Events of a kind are randomised only if they are at least {} minutes apart.",
    )
    # fmt: on
