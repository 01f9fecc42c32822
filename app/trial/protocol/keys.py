"""The protocol's keys: every choice that a study makes, each declared once.

Checks of input, storage, amendments, blinding, what arms and components may override, the console's
words and the manual's table all follow from these declarations. Add a new key at the end, with
`since` set to the next format. In `words` and `used`, `p` is the whole protocol; for a key that
only a learning policy reads, it is the keys in force where that policy learns.
"""

from typing import Annotated, Literal

from pydantic import Field

from app.bandit.empirical_bayes import MIN_NOISE_VARIANCE
from app.trial.fields import WHOLE, ClockTime, Input, TimeZone
from app.trial.protocol.declaring import (
    ADDS_ENTRIES,
    FOR_ITS_MODEL,
    LARGE,
    LIMITS_AS_WELL,
    MAX_FACTORS,
    MAX_WEIGHTS,
    MAX_WINDOW,
    MOST_DAYS_AHEAD,
    REPLACES,
    Days,
    Merge,
    Name,
    Needed,
    NonNegative,
    Positive,
    Probability,
    key,
    keys_of,
)
from app.trial.protocol.dispatch_tables import (
    MOST_TEXTS,
    NULL_REMOVES,
    Dispatch,
    Keywords,
    Question,
    Text,
    keywords_in_words,
)
from app.trial.protocol.factors import Factor, FactorKeys, overlaid
from app.trial.protocol.policy_kinds import POLICY_KINDS, PolicyName
from app.trial.protocol.state_input import NewStateRule
from app.trial.protocol.tables import (
    Allocation,
    AllocationKeys,
    Budget,
    DosagePrior,
    RewardRange,
    TermPrior,
    WarmUp,
    Wear,
)
from app.trial.schedule.points import MOST_EVENTS, Weekday
from app.trial.states import custom, miwaves
from app.trial.states.design import Design
from app.trial.states.state_rules import Category
from app.trial.wording import plain, rounded, share, words

DESIGNS: dict[str, Design] = {"miwaves": miwaves, "custom": custom}

TimesOfDay = Annotated[list[Name], Field(max_length=24)]
Weekdays = Annotated[list[Weekday], Field(min_length=1, max_length=7), Needed(min_length=1)]
DailyCap = Annotated[int, Field(ge=0, le=MOST_EVENTS), WHOLE]
WeeklyCap = Annotated[int, Field(ge=0, le=7 * MOST_EVENTS), WHOLE]
Minutes = Annotated[float, Field(ge=0, le=7 * 24 * 60)]
EventCount = Annotated[int, Field(ge=1, le=MOST_EVENTS), WHOLE, Needed(gt=0)]
Gap = Annotated[int, Field(ge=0, le=MAX_WINDOW), WHOLE]
Kinds = Annotated[dict[Name, Positive], Field(min_length=1, max_length=100)]
OutcomeRanges = Annotated[dict[Name, RewardRange], Field(max_length=50)]
Texts = Annotated[dict[Name, Text], Field(max_length=MOST_TEXTS), NULL_REMOVES]

# How a component's `send`, and an arm's or a component's `factors`, merge with what they inherit.
_UNLESS_CERTAIN = Merge(
    lambda inherited, override: override if inherited == "randomised" else inherited,
    "an arm's or a study's `never` or `always` holds for all its components",
)
_KEY_BY_KEY = Merge(
    overlaid,
    "laid over the study's, key by key; an empty table leaves none",
    written_as=Annotated[dict[Name, FactorKeys], Field(max_length=MAX_FACTORS)],
)
_CURVE_KEY_BY_KEY = Merge(
    lambda inherited, override: override.over(inherited),
    "laid over the study's, key by key",
    written_as=AllocationKeys,
    since=4,
)
_TIME_BY_TIME = Merge(
    lambda inherited, override: override.over(inherited), "laid over the study's times", since=4
)


class Keys(Input):
    """The keys that have one value for an arm and a component."""

    # The formatter would give each argument a line, and the keys would no longer read as a table.
    # fmt: off
    design: Literal["miwaves", "custom"] = key(
        "miwaves", "how a report becomes a state and a reward", "design", blinded=False,
        words=lambda p: DESIGNS[p.design].WORDS,
    )
    policy: PolicyName = key(
        "rebandit", "`rebandit` learns for each participant, and `blr` one model for everyone; "
        "`fixed` and `budget` do not learn",
        "messages", amendable="yes, but not between `rebandit` and `blr`",
        used=lambda p: p.send == "randomised",
        words=lambda p: POLICY_KINDS[p.policy].sentence,
        in_arm=REPLACES, in_component=REPLACES, phrase=lambda name: POLICY_KINDS[name].phrase,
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
        amendable="ranges, defaults, and new `values` of an attribute",
        words=lambda p: (
            f"The state “{words(name)}” "
            + (f"is {rule}" if isinstance(rule, Category) else f"runs from {p.range_of(name)}")
            + f". It is {rule.meaning()}."
            for name, rule in p.state.items()
        ),
    )
    reward: RewardRange = key(
        ..., "its range, as `{min, max}`", "design", amendable=True, blinded=False,
        words="The reward, which is the outcome of a point, runs from {}.",
        in_component=REPLACES, phrase=lambda limits: f"a reward from {limits}",
    )
    action_cost: NonNegative = key(
        0.1, "λ, the assumed delayed cost of a message", "learning", amendable=True,
        words="A message is assumed to cost {} standard deviations of the participant's rewards.",
        used=lambda p: p.action_cost and not p.learns_cost,
        in_component=FOR_ITS_MODEL,
    )
    first_reward_sd: NonNegative = key(
        1.12,  # the paper's estimate
        "stands in for a participant's standard deviation while they have one reward", "learning",
        amendable=True, used=lambda p: p.action_cost and not p.learns_cost,
        words=lambda p: "Until someone has two rewards, that standard deviation is "
        f"{rounded(p.first_reward_sd)}.",
        in_component=FOR_ITS_MODEL,
    )
    delayed_cost: Literal["fixed", "learned"] = key(
        "fixed", "`learned` estimates that cost, and ignores λ", "learning",
        in_component=FOR_ITS_MODEL,
    )
    allocation: Allocation = key(
        Allocation(), "the curve from advantage to probability", "messages", amendable=True,
        words=lambda p: p.allocation.words(), used=lambda p: p.learns_sending,
        in_component=_CURVE_KEY_BY_KEY,
    )
    baseline: Annotated[dict[str, TermPrior], Field(min_length=1)] = key(
        ..., "the [terms](#terms-and-priors) of the reward without a message", "learning",
        in_component=FOR_ITS_MODEL,
    )
    advantage: Annotated[dict[str, TermPrior], Field(min_length=1)] = key(
        ..., "the terms of what a message adds, in the same form", "learning",
        in_component=FOR_ITS_MODEL,
    )
    dosage: DosagePrior = key(
        DosagePrior(), "the prior of δ, the effect of recent messages on the reward", "learning",
        words=lambda p: "It learns what a message does to later rewards, starting from "
        f"{rounded(p.dosage.mean)} with a standard deviation of {rounded(p.dosage.sd)}.",
        used=lambda p: p.learns_cost,
        in_component=FOR_ITS_MODEL,
    )
    noise_variance: Annotated[float, Field(ge=MIN_NOISE_VARIANCE, le=LARGE**2), Needed(gt=0)] = key(
        0.85, "the starting σ²", "learning",
        words=lambda p: "Rewards are first assumed to scatter with a variance of "
        f"{rounded(p.noise_variance, 4)}.",
        in_component=FOR_ITS_MODEL,
    )
    random_effects_variance: Positive = key(
        0.01, "the starting variance of each random effect", "learning",
        words="People are first assumed to differ in a term with a variance of {}.",
        used=lambda p: p.personalises and any(
            prior.random_effect_variance is None
            for prior in (
                *p.baseline.values(), *p.advantage.values(), *([p.dosage] if p.learns_cost else []),
            )
        ),
        in_component=FOR_ITS_MODEL,
    )
    covariance: Literal["full", "diagonal"] = key(
        "full", "whether a participant's random effects may be correlated (`full`) or not",
        "learning", used=lambda p: p.personalises,
        words=lambda p: "A person's differences in the terms "
        + ("may go together." if p.covariance == "full" else "are taken as unrelated."),
        in_component=FOR_ITS_MODEL,
    )
    shrinkage: NonNegative = key(
        10.0, "ν, how strongly the variances between participants are held near their starting "
        "values; 0 is the paper's objective", "learning",
        words=lambda p: "Those variances are held near their start"
        + (", scaled by the fitted noise" if p.shrinkage_follows_noise else "")
        + f", as firmly as {plain(p.shrinkage)} more participants would.",
        used=lambda p: p.personalises and p.shrinkage,
        in_component=FOR_ITS_MODEL,
    )
    fixed_probability: Probability = key(
        0.5, "for the `fixed` policy", "messages", amendable=True,
        used=lambda p: p.policy == "fixed" and p.send == "randomised",
        words=lambda p: f"The fixed probability is {plain(100 * p.fixed_probability)}%.",
        in_arm=REPLACES, in_component=REPLACES, phrase=lambda value: f"a message at {share(value)}",
    )
    fallback_probability: Probability = key(
        0.5, "used when the policy cannot be read or gives no finite probability", "messages",
        amendable=True, used=lambda p: p.learns_sending,
        words=lambda p: f"If the policy fails, the probability is {share(p.fallback_probability)}.",
        in_component=FOR_ITS_MODEL,
    )
    timezone: TimeZone = key(
        "UTC", "the time zone of the nightly update, and the default for participants", "design",
        amendable=True, blinded=False,
        words="The study's clock, and participants' by default, is in {}.",
    )
    update_time: ClockTime = key(
        "04:00", "when the nightly update is due", "learning", amendable=True,
        words=lambda p: "The policy is updated "
        + ("each night" if p.update_every_days == 1 else f"every {p.update_every_days} days")
        + f" at {p.update_time}.",
        in_component=FOR_ITS_MODEL,
    )
    hyperparameter_every_days: Days = key(
        7, "how often σ² and Σu are fitted", "learning", amendable=True,
        words="Every {} days it also estimates its variances anew.",
        in_component=FOR_ITS_MODEL,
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
        amendable=True, since=2, words=lambda p: p.warm_up.words(p.keys_for().learns),
        in_component=REPLACES._replace(since=4), phrase="a warm-up of its own",
    )
    max_messages_per_day: DailyCap | None = key(
        None, "once a participant has had this many, the rest of their day is unavailable",
        "messages", amendable=True, since=2,
        words="A participant's messages in a day are at most {}.",
        in_arm=REPLACES, in_component=LIMITS_AS_WELL, phrase="at most {} messages a day",
    )
    min_points_between_messages: Gap | None = key(
        None, "with 2, the two points after each message are unavailable", "messages",
        amendable=True, since=2, used=lambda p: p.min_points_between_messages,
        words=lambda p: f"After a message, no other is sent for {p.min_points_between_messages} "
        f"point{'s' if p.min_points_between_messages > 1 else ''}.",
        in_arm=REPLACES, in_component=LIMITS_AS_WELL, phrase="{} points between messages",
    )
    update_every_days: Days = key(
        1, "with 3, updates run on the nights 3, 6, 9, … days after `starts_at`", "learning",
        amendable=True, since=2,
        in_component=FOR_ITS_MODEL,
    )
    messages: Kinds | None = key(
        None,
        "`{kind = share}`. When the action is 1, a second draw picks the kind, in proportion to "
        "the shares. The answer has `message`, and its `message_probability` given a message.",
        "messages", amendable=True, amended_whole=True, since=2,
        words=lambda p: "A message's kind is drawn at random: " + ", ".join(
            f"{kind} {share(weight, sum(p.messages.values()))}"
            for kind, weight in p.messages.items()
        ) + ".",
        in_arm=REPLACES, in_component=REPLACES, phrase="the kinds {}",
    )
    action_centering: bool = key(
        True, "true subtracts the probability from the action in the model, as the paper does",
        "learning", since=2, used=lambda p: p.action_centering,
        words="Actions are centred on their probability, which guards against a wrong baseline.",
        in_component=FOR_ITS_MODEL,
    )
    shrinkage_follows_noise: bool = key(
        False, "true scales Σu's start by the fitted σ² over the starting σ²", "learning", since=2,
        in_component=FOR_ITS_MODEL,
    )
    preset: Literal["paper", "recommended", "recommended-2"] = key(
        "paper", "it fills in the keys that are left out", "learning", since=2,
        words="The settings that the protocol left out are the {} ones.",
        used=lambda p: p.preset != "paper",
        in_component=FOR_ITS_MODEL,
    )
    wear: Wear | None = key(
        None, "learn a message's cost without the states, and how messages wear off; it needs "
        "a learned `delayed_cost`",
        "learning", since=3, words=lambda p: p.wear.words(),
        in_component=FOR_ITS_MODEL,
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
        in_component=ADDS_ENTRIES,
        phrase=lambda outcomes: f"the further outcomes {plain(list(outcomes))}" if outcomes else "",
    )
    weekdays: Weekdays | None = key(
        None, "such as `[\"sunday\"]`; on other days no point is due, and none is randomised",
        "design", blinded=False, since=3, words="There are decision points only on {}.",
        in_component=REPLACES, phrase="points on {} only",
    )
    send: Literal["randomised", "never", "always"] = key(
        "randomised", "`never` and `always` give the probability 0 and 1, whatever the policy",
        "messages", amendable=True, since=3, used=lambda p: p.send != "randomised",
        words="Whatever the policy, a message is {} sent.",
        in_arm=REPLACES, in_component=_UNLESS_CERTAIN,
        phrase=lambda send: "" if send == "randomised" else f"{send} a message",
    )
    factors: Annotated[dict[Name, Factor], Field(max_length=MAX_FACTORS)] = key(
        dict, "`{name = {shares, …}}`: [what is drawn about a message](factors.md)", "messages",
        amendable="shares, `shares_by`, `exploration` and `steepness`; new fixed ones", since=3,
        words=lambda p: (
            sentence for name, factor in p.factors.items() for sentence in factor.words(name)
        ),
        in_arm=_KEY_BY_KEY, in_component=_KEY_BY_KEY,
        phrase=lambda names: f"its own settings for {plain([*names])}" if names else "no factors",
    )
    day_starts_at: ClockTime = key(
        "00:00", "with 04:00, a point at 00:30 [belongs to the day before](time.md#which-day)",
        "design", amendable=True, blinded=False, since=3, words="A day starts at {}.",
        used=lambda p: p.day_starts_at != "00:00",
    )
    expires_after_minutes: Minutes | None = key(
        None, "a request that arrives more than this long after its `at` is recorded, but not "
        "randomised",
        "messages", amendable=True, since=3,
        words="A request that is over {} minutes old is not randomised.",
        in_arm=REPLACES, in_component=REPLACES, phrase="requests that expire after {} minutes",
    )
    min_minutes_between_messages: Minutes | None = key(
        None, "a point is unavailable if a message is nearer than this", "messages",
        amendable=True, since=3, words="Messages are at least {} minutes apart.",
        in_arm=REPLACES, in_component=LIMITS_AS_WELL, phrase="{} minutes between messages",
    )
    max_messages_per_week: WeeklyCap | None = key(
        None, "the most messages in any seven consecutive days", "messages", amendable=True,
        since=3,
        words="A participant's messages in any seven days are at most {}.",
        in_arm=REPLACES, in_component=LIMITS_AS_WELL, phrase="at most {} messages a week",
    )
    triggered: bool = key(
        False, "true makes the points [events](time.md#triggered-points), in place of times of day",
        "design", blinded=False, since=3, used=lambda p: p.triggered and not p.components,
        words="Events trigger the decision points, so none is ever due or missed.",
    )
    max_points_per_day: EventCount = key(
        MOST_EVENTS, "the most events in a day, for each triggered component", "design",
        blinded=False, since=3,
        words="A day takes at most {} events of a kind.", used=lambda p: p.schedule.triggered,
        in_component=REPLACES, phrase="at most {} events a day",
    )
    budget: Budget | None = key(
        None, "the settings of [the policy `budget`](time.md#budgets)", "messages", amendable=True,
        since=3,
        words=lambda p: f"The budget is {p.budget}.",
        in_arm=REPLACES, in_component=REPLACES, phrase=str,
    )
    ahead_days: Annotated[int, Field(ge=0, le=MOST_DAYS_AHEAD), WHOLE] = key(
        0, "how many days a phone may [decide ahead](time.md#deciding-ahead)", "design",
        amendable=True, blinded=False, since=3, used=lambda p: p.ahead_days,
        words="A phone may fetch its decisions up to {} days ahead.",
    )
    min_minutes_between_events: Minutes | None = key(
        None, "an event is unavailable if another available event of its component, earlier or "
        "later, is nearer than this",
        "messages", amendable=True, since=4, used=lambda p: p.schedule.triggered,
        words="Events of a kind are randomised only if they are at least {} minutes apart.",
        in_arm=REPLACES, in_component=LIMITS_AS_WELL, phrase="{} minutes between events",
    )
    every_days: Days = key(
        1, "with 14, there are points on [every 14th study day](arms.md#days-with-points)",
        "design", blinded=False, since=4, used=lambda p: p.every_days > 1,
        words="There are decision points only every {} days.",
        in_component=REPLACES, phrase="points every {} days",
    )
    first_day: Days = key(
        1, "the first study day that has points, from which `every_days` counts", "design",
        blinded=False, since=4, used=lambda p: p.first_day > 1,
        words="The first decision points are on day {}.",
        in_component=REPLACES, phrase="points from day {}",
    )
    dispatch: Dispatch | None = key(
        None, "the service [makes the points and sends the texts](texts.md), with no app", "design",
        amendable="its times", blinded=False, since=4, stored_if_empty=False,
        words=lambda p: (
            f"The service keeps the time, in each participant's zone: {p.dispatch}.",
            keywords_in_words(),
        ),
        in_component=_TIME_BY_TIME, phrase="times that the service keeps",
    )
    texts: Texts = key(
        dict, "`{id = {text, when}}`: [what a message says](texts.md#texts)", "messages",
        amendable=True, since=4, stored_if_empty=False, used=lambda p: p.texts,
        words="A message's text is drawn among those that fit, and none repeats for a person until "
        "all of those were used.",
    )
    question: Question | None = key(
        None, "what is [asked after each point](texts.md#the-question); the answer is the reward",
        "design", amendable="its wording, and new `answers`", blinded=False, since=4,
        stored_if_empty=False, words=lambda p: p.question.words(),
        in_component=REPLACES._replace(since=4), phrase="a question of its own",
    )
    keywords: Keywords | None = key(
        None, "[further replies that opt out and in](texts.md#further-words), as in another "
        "language",
        "design", amendable=True, blinded=False, since=4, stored_if_empty=False,
        words=lambda p: p.keywords.words(),
    )
    # fmt: on


def is_for_learning(name: str) -> bool:
    """Whether only a learning policy reads this key."""
    declared = keys_of(Keys).get(name)
    is_learning_topic = declared is not None and declared.topic == "learning"
    return is_learning_topic or name in ("allocation", "fallback_probability")
