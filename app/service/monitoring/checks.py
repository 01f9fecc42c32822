"""The monitors. Each returns who has its problem now; None stands for the whole study."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from pydantic import Field
from scipy.special import bdtr, bdtrc
from sqlalchemy import Connection

from app.analysis.outcome_checks import Responses
from app.service.monitoring.stuck_rewards import stuck
from app.service.runtime import Runtime, Study
from app.store import results
from app.store.dispatch import outbox
from app.store.learning import jobs
from app.store.monitoring import incidents, measures, refusals, unreachable
from app.store.monitoring.count_scope import dispatching_of
from app.trial.fields import Input, Whole
from app.trial.protocol.stages import Pathway
from app.trial.records import refusal_causes
from app.trial.schedule.calendar import hours_back
from app.trial.wording import plain

_RATE_WINDOW_HOURS = 14 * 24
_REWARD_MARGIN_HOURS = 48  # so that the window has an old decision even after a day without one
_STALE_HOURS = 48
_CHANNEL_QUIET = timedelta(hours=1)  # so that one that fails now and then is one incident
_TOO_MANY_FOR_NO_EVENT = 10  # with fewer participants, a time without any event is no problem
_YEAR_HOURS = 365 * 24
_UPDATE_SCHEDULE_KEYS = ("update_time", "timezone", "update_every_days")

Problems = dict[str | None, str]  # the incident's detail, by participant id or None


class Thresholds(Input):
    """The limits at which the study's monitors raise an incident."""

    no_decisions_hours: float = Field(
        default=26, ge=1, le=_YEAR_HOURS, description="Hours without a decision for anyone."
    )
    silent_hours: float = Field(
        default=72, ge=1, le=_YEAR_HOURS, description="Hours without a report from a participant."
    )
    no_rewards_hours: float = Field(
        default=72, ge=1, le=_YEAR_HOURS, description="Hours of decisions without any reward."
    )
    stuck_reward_hours: float = Field(
        default=144, ge=96, le=_YEAR_HOURS, description="Hours in which a reward should vary."
    )
    update_overdue_hours: float = Field(
        default=2, ge=0, le=_YEAR_HOURS, description="Hours that the nightly update may be late."
    )
    message_rate_chance: float = Field(
        default=1e-6, ge=0, le=0.5, description="How unlikely 14 days' message count must be."
    )
    failed_delivery_share: float = Field(
        default=0.2, ge=0, le=1, description="The share of 24 hours' messages that failed."
    )
    failed_delivery_count: Whole = Field(
        default=3, ge=1, le=10**9, description="The fewest failures that can raise an incident."
    )

    @classmethod
    def stored(cls, values: dict[str, Any]) -> "Thresholds":
        """Return stored thresholds unvalidated: the release that stored them has checked them."""
        return cls.model_construct(**values)


@dataclass(frozen=True)
class Check:
    """What each monitor is given, in one round of checks on a study."""

    runtime: Runtime
    db: Connection
    study: Study
    now: datetime
    limits: Thresholds
    ongoing: incidents.Ongoing

    def last(self, hours: float) -> dict[str, object]:
        """Return the query parameters for the window of the last so many hours."""
        return self._since(self.now - timedelta(hours=hours))

    def last_scheduled(
        self, hours: float, component: str | None = None, arm: str | None = None
    ) -> dict[str, object]:
        """Return the query parameters for the last so many hours on the days that have points.

        So a weekend off is no silence, and nor is the time between fortnightly points. The points
        are the component's in that arm; None stands for any.
        """
        protocol = self.study.protocol
        rhythms = protocol.schedule_in(arm).only(component).rhythms
        every_days, first_day = min((rhythm.every_days, rhythm.first_day) for rhythm in rhythms)
        weekdays = {
            weekday
            for rhythm in rhythms
            if (rhythm.every_days, rhythm.first_day) == (every_days, first_day)
            for weekday in rhythm.weekdays
        }
        since = hours_back(self.now, hours * every_days, weekdays, protocol.timezone)
        since -= timedelta(days=max(first_day - every_days, 0))  # newcomers wait so much longer
        only_in = protocol.components[component].only_in if component else None
        return self._since(since) | {"component": component, "arms": [arm] if arm else only_in}

    def _since(self, since: datetime) -> dict[str, object]:
        """Return the query parameters for the window from this time until now."""
        day_start = self.study.protocol.schedule.day_starts_at
        return {"study": self.study.id, "since": since, "now": self.now, "day_start": day_start}

    @cached_property
    def last_day(self) -> measures.RecentCounts:
        """The counts of messages, failed deliveries and fallbacks in the last 24 hours."""
        return measures.recent_counts(self.db, **self.last(24))

    def restarted_within(self, hours: float, *protocol_keys: str) -> bool:
        """Return whether a reopening, a loss or an amendment of these keys lies within `hours`.

        That is too recent for the results that a monitor looks for.
        """
        changed = measures.last_fresh_start(self.db, self.study.id, list(protocol_keys))
        return changed is not None and changed > self.now - timedelta(hours=hours)


def _no_decisions(check: Check) -> Problems:
    """Find a component in which nobody has had a decision for too long."""
    hours = check.limits.no_decisions_hours
    if check.restarted_within(hours, "days") and not check.ongoing["no_decisions"]:
        return {}
    protocol = check.study.protocol
    waiting = {}
    for name in protocol.schedule.components:
        window = check.last_scheduled(hours, name) | {"ahead": protocol.ahead_days > 0}
        people = measures.count_waiting_if_no_decisions(check.db, **window)
        may_be_quiet = name in protocol.schedule.triggered and people < _TOO_MANY_FOR_NO_EVENT
        waiting[name] = 0 if may_be_quiet else people
    named = " or ".join(name for name in waiting if name and waiting[name])
    which = f" in {named}" if named else ""
    most = max(waiting.values())
    detail = f"no decision{which} for {plain(hours)} hours, with {most:,} participants in the trial"
    return {None: detail} if most else {}


def _silent(check: Check) -> Problems:
    """Find the participants who should have reported lately, and have not."""
    hours = check.limits.silent_hours
    protocol = check.study.protocol
    arms_differ = any(component.only_in for component in protocol.components.values())
    silent: set[str] = set()
    for arm in protocol.arms if arms_differ else [None]:
        if protocol.schedule_in(arm).due.rhythms:  # no event is ever due
            window = check.last_scheduled(hours, arm=arm) | dispatching_of(protocol)
            expects_reports = not protocol.dispatched or any(
                protocol.exists_in(arm, name) and name not in protocol.schedule.triggered
                for name in protocol.asked_components
            )
            silent.update(measures.silent(check.db, **window, expects_reports=expects_reports))
    # An outage is one problem, not one for each participant.
    if check.ongoing["no_decisions"] or check.restarted_within(hours, "days"):
        silent &= check.ongoing["silent_participant"].keys()
    lacking = "reply or report of their own" if protocol.dispatched else "report"
    return dict.fromkeys(sorted(silent), f"no {lacking} for {plain(hours)} hours or more")


def _stale_requests(check: Check) -> Problems:
    """Find the participants whose recent requests all came too late to be randomised."""
    if all(rules.keys.expires_after_minutes is None for rules in check.study.all_rules.values()):
        return {}
    late = measures.always_stale(check.db, **check.last(_STALE_HOURS))
    return dict.fromkeys(late, f"every request of the last {_STALE_HOURS} hours was stale")


def _no_rewards(check: Check) -> Problems:
    """Find the participants whose decisions get no rewards; or the study, if that is everyone.

    Of several learners, each is watched by itself too, or the others' rewards would hide its lack.
    """
    problems: Problems = {}
    for learner in check.study.learners.values():
        if learner.shown_name and learner.keys.learns:
            problems |= _no_rewards_in(check, learner.shown_name)
    return problems | _no_rewards_in(check, None)


def _no_rewards_in(check: Check, component: str | None) -> Problems:
    """Do as `_no_rewards` does for one component or, with None, for all together."""
    hours = check.limits.no_rewards_hours
    due = check.last_scheduled(hours, component)["since"]
    window = check.last_scheduled(hours + _REWARD_MARGIN_HOURS, component)
    deciding = measures.unrewarded(check.db, **window, due=due)
    unrewarded: list[str | None] = [
        participant_id for participant_id, is_unrewarded in deciding.items() if is_unrewarded
    ]
    if len(unrewarded) == len(deciding) > 1:  # a failed upload is one problem
        unrewarded = [None]
    which = f" in {component}" if component else ""
    return dict.fromkeys(
        unrewarded, f"decisions{which} have had no reward for {plain(hours)} hours or more"
    )


def _stuck_rewards(check: Check) -> Problems:
    """Find the participants whose reward stays at one value, while the others' rewards vary."""
    hours = check.limits.stuck_reward_hours
    days = math.ceil(hours / 24)
    searched_hours = 2 * hours  # since rewards can come late, or skip days
    problems: Problems = {}
    for name in check.study.protocol.schedule.components:
        daily_rewards = measures.daily_rewards(
            check.db, **check.last_scheduled(searched_hours, name)
        )
        which = f" in {name}" if name else ""
        for participant_id, value in stuck(daily_rewards, days).items():
            problems[participant_id] = (
                f"each reward{which} is {plain(value)} on the last {days} days that "
                "have one, while the others' rewards vary"
            )
    return problems


def _rewards_need_a_message(check: Check) -> Problems:
    """Find a component whose reward hardly varies at the points that have no message."""
    since = check.now - timedelta(hours=_RATE_WINDOW_HOURS)
    for name in check.study.protocol.schedule.components:
        if Responses(*results.responses(check.db, check.study.id, name, since)).need_a_message:
            which = f" in {name}" if name else ""
            return {None: f"for 14 days, the rewards{which} have hardly varied without a message"}
    return {}


def _message_rate(check: Check) -> Problems:
    """Find who has had far more or far fewer messages than their probabilities imply.

    If the study's total is off, only that is reported.
    """
    rows = measures.randomised(check.db, **check.last(_RATE_WINDOW_HOURS))
    if not rows:
        return {}
    counts = np.array([[row.sent, row.points, row.expected] for row in rows], dtype=np.float64)
    # The whole study comes first, and then each participant.
    sent, points, expected = np.vstack([counts.sum(axis=0), counts]).T
    # A binomial at the mean probability has the wider tails (Hoeffding 1956), so this errs safe.
    trials = points.astype(np.int64)
    share = np.minimum(expected / points, 1.0)
    chances = np.minimum(bdtr(sent, trials, share), bdtrc(sent - 1, trials, share))
    chances[1:] *= len(rows)  # so many participants are so many tries
    subjects = [None, *(row.participant_id for row in rows)]
    unlikely = np.flatnonzero(chances < check.limits.message_rate_chance).tolist()
    if 0 in unlikely:
        unlikely = [0]
    return {
        subjects[position]: (
            f"{sent[position]:,.0f} messages in 14 days, "
            f"where {expected[position]:,.1f} were expected"
        )
        for position in unlikely
    }


def _out_of_bounds(check: Check) -> Problems:
    """Find recent decisions whose probability lies outside the policy's bounds.

    Each decision is held to the bounds of its own protocol version, pathway and component.
    """
    used = measures.rules_used(check.db, **check.last(_RATE_WINDOW_HOURS))
    for (version, component, stages), arm in product(used, check.study.protocol.arms or [None]):
        study = check.runtime.study_in(check.db, check.study.id, version)
        rules = study.rules_of(Pathway.of(arm, stages), component)
        keys = rules.keys
        lower, upper = rules.policy.bounds(rules.keys)
        bounds = {
            "lower": lower,
            "upper": upper,
            "fallback": rules.fallback_probability,
            "warm_up": keys.warm_up.probability if keys.warm_up else -1,
        }
        window = check.last(_RATE_WINDOW_HOURS) | {"arm": arm, "component": component}
        window["stages"] = stages and json.dumps(stages)
        if count := measures.out_of_bounds(check.db, **window, **bounds, version=version):
            return {
                None: f"{count:,} decisions in 14 days lie outside {plain(lower)} to {plain(upper)}"
            }
    return {}


def _failed_deliveries(check: Check) -> Problems:
    """Report the study if too many of the last 24 hours' messages failed to be delivered."""
    day = check.last_day
    limits = check.limits
    if day.failed < max(limits.failed_delivery_count, limits.failed_delivery_share * day.sent):
        return {}
    return {None: f"{day.failed:,} deliveries failed in 24 hours, of {day.sent:,} messages"}


def _fallbacks(check: Check) -> Problems:
    """Report the study if any decision of the last 24 hours used the fallback probability."""
    count = check.last_day.fallbacks
    return {None: f"{count:,} decisions in 24 hours used the fallback probability"} if count else {}


def _update_overdue(check: Check) -> Problems:
    """Report the study if a nightly update is late, unless it is already known to have failed."""
    study = check.study
    hours = check.limits.update_overdue_hours
    late = []
    for learner in study.learners.values():
        last_done = jobs.last_night(check.db, learner.key, "succeeded")
        due = learner.keys.nights.due(
            study.starts_at, last_done, check.now - timedelta(hours=hours)
        )
        if due and not incidents.goes_on_for_model(check.db, learner.key, "update_failed"):
            late.append(learner.about(f"the update of {due.night} has not finished"))
    schedule_keys = list(_UPDATE_SCHEDULE_KEYS)
    if any(
        component.overrides.keys() & schedule_keys
        for component in study.protocol.components.values()
    ):
        schedule_keys.append("components")
    if not late or check.restarted_within(hours, *schedule_keys):
        return {}
    return {None: "; ".join(late)}


def _refusals_go_on(check: Check) -> Problems:
    """Find the participants with a `repeated_refusals` incident who are still being refused.

    The refusals themselves open these incidents. This only lets them end.
    """
    recent = refusals.refused_since(
        check.db, check.study.id, check.now - refusal_causes.REFUSAL_WINDOW
    )
    return {
        participant_id: ""
        for participant_id in check.ongoing["repeated_refusals"]
        if participant_id in recent
    }


def _channel_still_fails(check: Check) -> Problems:
    """Keep a `channel_failing` incident until a text has gone, and none has failed for a while.

    The failures themselves open this incident. This only lets it end.
    """
    if not check.ongoing["channel_failing"]:
        return {}
    failed_at, sent_at = outbox.last_failure_and_success(check.db, check.study.id)
    if failed_at is None:  # its participant was erased
        return {}
    has_recovered = sent_at and sent_at > failed_at and check.now - failed_at >= _CHANNEL_QUIET
    return {} if has_recovered else {None: ""}


def _no_phone_number(check: Check) -> Problems:
    """Find who is to get an SMS and has no number. It goes by no message, which would unblind."""
    if not check.study.protocol.dispatched:
        return {}
    lacking = unreachable.without_a_number(check.db, check.study.id, check.now)
    return dict.fromkeys(lacking, "the study sends SMS, and they have no phone number")


MONITORS: dict[str, Callable[[Check], Problems]] = {
    "no_decisions": _no_decisions,
    "silent_participant": _silent,
    "stale_requests": _stale_requests,
    "no_rewards": _no_rewards,
    "stuck_reward": _stuck_rewards,
    "reward_needs_a_message": _rewards_need_a_message,
    "message_rate": _message_rate,
    "probability_out_of_bounds": _out_of_bounds,
    "failed_deliveries": _failed_deliveries,
    "channel_failing": _channel_still_fails,
    "no_phone_number": _no_phone_number,
    "fallback": _fallbacks,
    "update_overdue": _update_overdue,
    "repeated_refusals": _refusals_go_on,
}
