"""Simulated against real: the modelled people live the pilot again, with its messages."""

from pathlib import Path
from typing import NamedTuple, SupportsFloat

import numpy as np
from matplotlib.figure import Figure

from app.bandit.model import Array
from simulator.pilot.models import Models
from simulator.pilot.records import Diary
from simulator.worlds.modelled import ModelledPopulation

_POINTS = 20_000
_COLOURS = {"real": "#000000", "simulated": "#0072B2"}


class Sample(NamedTuple):
    """By person and point. NaN marks a missing outcome, or a point past someone's last."""

    outcomes: Array
    available: Array
    actions: Array

    def figures(self) -> dict[str, SupportsFloat]:
        known, lived = np.isfinite(self.outcomes), np.isfinite(self.available)
        randomised = known & (self.available == 1)
        sent, withheld = (self.outcomes[randomised & (self.actions == a)] for a in (1, 0))
        own = self.outcomes - _means(self.outcomes, axis=1)[:, np.newaxis]
        return {
            "mean outcome": self.outcomes[known].mean(),
            "its sd": self.outcomes[known].std(),
            "sd of people's means": np.nanstd(_means(self.outcomes, axis=1)),
            "correlation with the point before": _means((own[:, 1:] * own[:, :-1]).ravel())
            / (_means(own.ravel() ** 2) or np.nan),
            "with a message less without": _means(sent) - _means(withheld),
            "share available": self.available[lived].mean(),
            "share without an outcome": 1 - known[lived].mean(),
        }


def compare(diaries: list[Diary], models: Models, seed: int) -> dict[str, Sample]:
    day = len(models.protocol.times_of_day)
    days = max(len(person.presence) for person in models.people) // day
    protocol = models.protocol.replaced(days=days)
    everyone = ModelledPopulation(models).each_alike(_POINTS, protocol, seed)
    real, simulated = (np.full((3, len(who), days * day), np.nan) for who in (diaries, everyone))
    for number, diary in enumerate(diaries):
        outcomes = np.where(diary.present, diary.outcomes, np.nan)
        real[:, number, : len(outcomes)] = outcomes, diary.willing & diary.present, diary.actions
    for number, participant in enumerate(everyone):
        for step, action in enumerate(diaries[number % len(diaries)].actions.tolist()):
            available = participant.turn().available
            participant.respond(int(action))
            simulated[:, number, step] = np.array(
                [participant.turn().reward, available, action], float
            )
    return {"real": Sample(*real), "simulated": Sample(*simulated)}


def plot_comparison(samples: dict[str, Sample], day: int, path: Path, file_format: str) -> None:
    """`day` is the number of points in one."""
    figure = Figure(figsize=(10, 7), layout="constrained")
    spread, people, course, answered = figure.subplots(2, 2).ravel()
    values = {name: own.outcomes[np.isfinite(own.outcomes)] for name, own in samples.items()}
    bins = np.histogram_bin_edges(np.concatenate(list(values.values())), 20).tolist()
    for name, (outcomes, available, _) in samples.items():
        colour, days = _COLOURS[name], np.arange(1, outcomes.shape[1] // day + 1)
        spread.hist(values[name], bins, density=True, histtype="step", color=colour, label=name)
        means = _means(outcomes, axis=1)
        people.ecdf(means[np.isfinite(means)], color=colour)
        usable = np.where(np.isnan(available), np.nan, (available == 1) & np.isfinite(outcomes))
        for axes, series in ((course, outcomes), (answered, usable)):
            axes.plot(days, _means(series.T.reshape(len(days), -1), axis=1), color=colour)
    spread.set(xlabel="outcome", ylabel="density")
    people.set(xlabel="a person's mean outcome", ylabel="share of people up to it")
    course.set(xlabel="day", ylabel="mean outcome")
    answered.set(xlabel="day", ylabel="share available, with an outcome", ylim=(0, 1.05))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(path, format=file_format, dpi=120)


def _means(values: Array, axis: int = 0) -> Array:
    """Of the known values; NaN, with no warning, where there are none."""
    counts = np.isfinite(values).sum(axis=axis)
    return np.asarray(np.nansum(values, axis=axis) / np.where(counts > 0, counts, np.nan))
