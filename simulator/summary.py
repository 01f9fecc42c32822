"""What a played trial came to, as lines for a person."""

from collections import Counter

import numpy as np

from simulator.http_trial import Played
from simulator.trial import Trial


def summary(study_id: str, trial: Trial, played: Played, retries: int) -> list[tuple[str, str]]:
    updates = Counter(job["kind"] for job in played.jobs if job["policy_version"] is not None)
    return [
        ("study", study_id),
        ("participants", f"{len(trial.participants):,} simulated, for {played.days} days"),
        ("decisions", f"{len(played.answers):,}"),
        ("changes to participants", f"{played.changes:,}"),
        ("mean total reward", f"{trial.mean_total_reward():.2f}"),
        ("posterior updates", str(updates.total())),
        ("hyperparameter updates", str(updates["hyperparameters"])),
        ("rewards learned from", f"{played.policy['rewards_used']:,}"),
        ("incidents", str(len(played.incidents))),
        *(_of_decisions(played) if played.answers else []),
        ("retried requests", str(retries)),
        ("time in updates", f"{played.updating_seconds:.1f} s"),
    ]


def _of_decisions(played: Played) -> list[tuple[str, str]]:
    decisions = [answer.decision for answer in played.answers]
    probabilities = [d["probability"] for d in decisions if d["available"]] or [0.0]
    sent = sum(decision["action"] for decision in decisions)
    p50, p95, p99 = np.percentile(
        [1000 * a.seconds for a in played.answers if a.seconds], [50, 95, 99]
    )
    return [
        ("messages sent", f"{sent:,} ({sent / len(decisions):.1%})"),
        *_by_part(played),
        ("probabilities", f"{min(probabilities):.3f} to {max(probabilities):.3f}"),
        ("fallbacks", str(sum(decision["fallback"] for decision in decisions))),
        ("throughput", f"{len(decisions) / played.deciding_seconds:,.0f} decisions a second"),
        ("latency", f"p50 {p50:.1f} ms, p95 {p95:.1f} ms, p99 {p99:.1f} ms"),
    ]


def _by_part(played: Played) -> list[tuple[str, str]]:
    actions: dict[str, list[int]] = {}
    for who, decision, *_ in played.answers:
        if part := ", ".join(filter(None, (played.arms[who], decision.get("component")))):
            actions.setdefault(part, []).append(decision["action"])
    return [
        (f"  {part}", f"{sum(own):,} ({np.mean(own):.1%})") for part, own in sorted(actions.items())
    ]
