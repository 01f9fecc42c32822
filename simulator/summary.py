"""The table that is printed after a trial has been played over HTTP."""

from collections import Counter

import numpy as np

from simulator.http_trial import HttpTrialResult
from simulator.trial import Trial


def summary_rows(
    study_id: str, trial: Trial, result: HttpTrialResult, retries: int
) -> list[tuple[str, str]]:
    """Return the trial's main figures, each as a label and a formatted value."""
    updates = Counter(job["kind"] for job in result.jobs if job["policy_version"] is not None)
    waited_for = "updates and dispatch" if trial.protocol.dispatched else "updates"
    return [
        ("study", study_id),
        ("participants", f"{len(trial.participants):,} simulated, for {result.days} days"),
        ("decisions", f"{len(result.answers):,}"),
        ("changes to participants", f"{result.changes:,}"),
        *([("replies", f"{result.replies:,}")] if trial.protocol.dispatched else []),
        ("mean total reward", f"{trial.mean_total_reward():.2f}"),
        ("posterior updates", str(updates.total())),
        ("hyperparameter updates", str(updates["hyperparameters"])),
        ("rewards learned from", f"{result.policy['rewards_used']:,}"),
        ("incidents", str(len(result.incidents))),
        *(_decision_rows(result) if result.answers else []),
        ("retried requests", str(retries)),
        (f"time in {waited_for}", f"{result.updating_seconds:.1f} s"),
    ]


def _decision_rows(result: HttpTrialResult) -> list[tuple[str, str]]:
    """Return the rows on messages, probabilities and speed. There must be a decision."""
    decisions = [answer.decision for answer in result.answers]
    probabilities = [decision["probability"] for decision in decisions if decision["available"]]
    lowest = min(probabilities, default=0.0)
    highest = max(probabilities, default=0.0)
    sent = sum(decision["action"] for decision in decisions)
    return [
        ("messages sent", f"{sent:,} ({sent / len(decisions):.1%})"),
        *_messages_by_arm_and_component(result),
        ("probabilities", f"{lowest:.3f} to {highest:.3f}"),
        ("fallbacks", str(sum(decision["fallback"] for decision in decisions))),
        *_speed_rows(result),
    ]


def _speed_rows(result: HttpTrialResult) -> list[tuple[str, str]]:
    """Return the rows on the speed of phones' requests for decisions, if there were any."""
    asked = [answer for answer in result.answers if answer.decision.get("origin") != "dispatched"]
    milliseconds = [1000 * answer.seconds for answer in asked if answer.seconds]
    if not milliseconds:
        return []
    p50, p95, p99 = np.percentile(milliseconds, [50, 95, 99])
    return [
        ("throughput", f"{len(asked) / result.deciding_seconds:,.0f} decisions a second"),
        ("latency", f"p50 {p50:.1f} ms, p95 {p95:.1f} ms, p99 {p99:.1f} ms"),
    ]


def _messages_by_arm_and_component(result: HttpTrialResult) -> list[tuple[str, str]]:
    """Return an indented row of messages sent for each arm and component, if there are any."""
    actions_by_group: dict[str, list[int]] = {}
    for answer in result.answers:
        names = result.arms[answer.participant_id], answer.decision.get("component")
        group = ", ".join(name for name in names if name)
        if group:
            actions_by_group.setdefault(group, []).append(answer.decision["action"])
    return [
        (f"  {group}", f"{sum(actions):,} ({np.mean(actions):.1%})")
        for group, actions in sorted(actions_by_group.items())
    ]
