"""What `build` and `priors` do with a prior study in the paper's own form."""

from collections import Counter
from statistics import fmean

from app.tabular.reader import ReadOptions
from simulator.testbed.cohort import DAYS
from simulator.testbed.pipeline import build_cohort, compare_with_perceptron
from simulator.testbed.prior_study import MAX_UNDETERMINED_DAYS, Diary, read_prior_study


def fit_cohort_as_json(diaries: list[Diary], seed: int, compare_mlp: bool) -> str:
    """Fit a cohort, print a summary of its models, and return it as JSON.

    With `compare_mlp`, the summary also compares their fit with that of a perceptron.
    """
    cohort = build_cohort(diaries, seed, "Fitted to a prior study by `rebandit-sim build`.")
    unfitted = len(diaries) - len(cohort.users)
    if unfitted:
        print(f"{unfitted} users have no complete day, and get no model.")
    users_by_classes = Counter(tuple(user.classes) for user in cohort.users)
    for classes, users in sorted(users_by_classes.items()):
        print(f"{users} models give the rewards {', '.join(map(str, classes))}.")
    losses = compare_with_perceptron(diaries, seed) if compare_mlp else []
    if losses:
        multinomial = fmean(loss.multinomial for loss in losses)
        perceptron = fmean(loss.perceptron for loss in losses)
        wins = sum(loss.multinomial <= loss.perceptron for loss in losses)
        print(
            f"Mean log loss on the fitted rows: multinomial {multinomial:.3f}, MLP "
            f"{perceptron:.3f}. The multinomial is no worse for {wins} of {len(losses)} users."
        )
    return cohort.model_dump_json() + "\n"


def read_diaries(content: bytes, seed: int, stated: ReadOptions) -> list[Diary]:
    """Read and clean a prior study, print what was dropped, and return the kept users' diaries."""
    study = read_prior_study(content, seed, stated)
    print(
        f"{len(study.diaries)} users are kept. {study.dropped_users} are dropped, with more "
        f"than {MAX_UNDETERMINED_DAYS} days of undetermined cannabis use."
    )
    if study.rows_past_last_day:
        print(f"{study.rows_past_last_day} rows lie past day {DAYS}, and are not used.")
    return study.diaries
