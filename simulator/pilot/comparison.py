"""Compare a pilot with its models, by having the modelled people replay its messages."""

from pathlib import Path
from typing import NamedTuple, SupportsFloat

import numpy as np
from matplotlib.figure import Figure

from app.bandit.model import Array
from simulator.pilot.models import Models
from simulator.pilot.records import Diary
from simulator.worlds.modelled import ModelledPopulation

_POINTS = 20_000  # at least so many points are simulated
_COLOURS = {"real": "#000000", "simulated": "#0072B2"}


class Sample(NamedTuple):
    """A real or simulated pilot's data, by person and point.

    NaN marks a missing outcome, or a point past someone's last.
    """

    outcomes: Array
    available: Array
    actions: Array

    def statistics(self) -> dict[str, SupportsFloat]:
        """Return the outcome's level, spreads and effect, and the shares available and missing."""
        has_outcome = np.isfinite(self.outcomes)
        in_study = np.isfinite(self.available)
        randomised = has_outcome & (self.available == 1)
        with_message = self.outcomes[randomised & (self.actions == 1)]
        without_message = self.outcomes[randomised & (self.actions == 0)]
        person_means = _nan_mean(self.outcomes, axis=1)
        deviations = self.outcomes - person_means[:, np.newaxis]
        lag_covariance = _nan_mean((deviations[:, 1:] * deviations[:, :-1]).ravel())
        variance = _nan_mean(deviations.ravel() ** 2)
        return {
            "mean outcome": self.outcomes[has_outcome].mean(),
            "its sd": self.outcomes[has_outcome].std(),
            "sd of people's means": np.nanstd(person_means),
            "correlation with the point before": lag_covariance / (variance or np.nan),
            "with a message less without": _nan_mean(with_message) - _nan_mean(without_message),
            "share available": self.available[in_study].mean(),
            "share without an outcome": 1 - has_outcome[in_study].mean(),
        }


def real_and_simulated(diaries: list[Diary], models: Models, seed: int) -> dict[str, Sample]:
    """Return the pilot's data, and that of copies of its people who get the same messages."""
    points_per_day = len(models.protocol.times_of_day)
    days = max(len(person.presence) for person in models.people) // points_per_day
    protocol = models.protocol.replaced(days=days)
    participants = ModelledPopulation(models).copies_of_everyone(_POINTS, protocol, seed)

    real = _empty_sample(len(diaries), days * points_per_day)
    for number, diary in enumerate(diaries):
        points = number, slice(len(diary.outcomes))
        real.outcomes[points] = np.where(diary.present, diary.outcomes, np.nan)
        real.available[points] = diary.willing & diary.present
        real.actions[points] = diary.actions

    simulated = _empty_sample(len(participants), days * points_per_day)
    for number, participant in enumerate(participants):
        diary = diaries[number % len(diaries)]
        for step, action in enumerate(diary.actions.tolist()):
            simulated.available[number, step] = participant.turn().available
            simulated.actions[number, step] = action
            participant.respond(int(action))
            reward = participant.turn().reward
            simulated.outcomes[number, step] = np.nan if reward is None else reward
    return {"real": real, "simulated": simulated}


def plot_comparison(
    samples: dict[str, Sample], points_per_day: int, path: Path, file_format: str
) -> None:
    """Save four panels: the outcomes, people's means, the daily mean and the daily usable share."""
    figure = Figure(figsize=(10, 7), layout="constrained")
    outcome_axes, person_axes, daily_axes, usable_axes = figure.subplots(2, 2).ravel()
    observed = {
        name: sample.outcomes[np.isfinite(sample.outcomes)] for name, sample in samples.items()
    }
    bins = np.histogram_bin_edges(np.concatenate(list(observed.values())), 20).tolist()
    for name, (outcomes, available, _) in samples.items():
        colour = _COLOURS[name]
        days = np.arange(1, outcomes.shape[1] // points_per_day + 1)
        outcome_axes.hist(
            observed[name], bins, density=True, histtype="step", color=colour, label=name
        )
        person_means = _nan_mean(outcomes, axis=1)
        person_axes.ecdf(person_means[np.isfinite(person_means)], color=colour)
        usable = np.where(np.isnan(available), np.nan, (available == 1) & np.isfinite(outcomes))
        for axes, series in ((daily_axes, outcomes), (usable_axes, usable)):
            axes.plot(days, _nan_mean(series.T.reshape(len(days), -1), axis=1), color=colour)
    outcome_axes.set(xlabel="outcome", ylabel="density")
    person_axes.set(xlabel="a person's mean outcome", ylabel="share of people up to it")
    daily_axes.set(xlabel="day", ylabel="mean outcome")
    usable_axes.set(xlabel="day", ylabel="share available, with an outcome", ylim=(0, 1.05))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(path, format=file_format, dpi=120)


def _empty_sample(people: int, points: int) -> Sample:
    """Return a sample of this size in which every value is NaN."""
    outcomes, available, actions = np.full((3, people, points), np.nan)
    return Sample(outcomes, available, actions)


def _nan_mean(values: Array, axis: int = 0) -> Array:
    """Return the mean of the known values. Where there are none it is NaN, with no warning."""
    counts = np.isfinite(values).sum(axis=axis)
    return np.asarray(np.nansum(values, axis=axis) / np.where(counts > 0, counts, np.nan))
