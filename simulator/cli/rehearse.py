"""The command that plays the people on a rehearsal's own roster: `rehearse`."""

import csv
from collections.abc import Iterable
from contextlib import ExitStack
from datetime import UTC
from pathlib import Path
from typing import Annotated
from zoneinfo import ZoneInfo

import typer

from app.cli.shared.database import DataDir, open_study, read_settings
from app.cli.shared.files import replacing
from app.cli.shared.groups import with_option_groups
from app.cli.shared.options import StudyId
from app.cli.shared.terminal import CommandError, print_table, progress_of
from app.service.studies.ending import end_when_input_closes
from app.service.studies.simulating import check_enrolled_can_be_played
from app.store.dispatch.made_points import MadePoint
from app.trial.protocol.declaring import MAX_DAYS
from app.trial.protocol.protocol import Protocol
from simulator.cli import ending, options, population
from simulator.enrolled.playing import Play


@with_option_groups
def rehearse(
    study_id: StudyId,
    days: Annotated[
        int | None,
        typer.Option(min=1, max=MAX_DAYS, help="How many more. Default: until all have finished."),
    ] = None,
    wearable: Annotated[
        list[str] | None,
        typer.Option(
            help="Such as walk=steps.csv: write that component's rewards to a file, for you to "
            "import, and do not send them. Without components, give only the file."
        ),
    ] = None,
    missed: Annotated[
        float, typer.Option(min=0, max=1, help="The share of answers and rewards that never come.")
    ] = 0.1,
    user_models: options.UserModels = None,
    seed: options.Seed = 0,
    data_dir: DataDir = None,
    end_with_input: ending.EndWithInput = False,
    *,
    varying: population.VariationOptions,
) -> None:
    """Play the people who are enrolled in a rehearsal with no app. Run it again to go on."""
    if end_with_input:
        end_when_input_closes()
    with open_study(data_dir, study_id) as (runtime, study), ExitStack() as files:
        check_enrolled_can_be_played(runtime, study)
        paths = _wearables_files(wearable or [], study.protocol)
        drafts = {name: files.enter_context(replacing(path)) for name, path in paths.items()}
        people = population.load_populations(user_models, study.protocol, varying.variation())
        play = Play(runtime, read_settings(data_dir), study, people, seed, missed, paths)
        start, end = play.now, play.end_after(days)
        with progress_of("Days") as show:
            play.play_until(end, lambda: show((play.now - start).days, (end - start).days))
        for name, draft in drafts.items():
            _write_measurements(draft, (m for m in play.measurements if m[0].component == name))
    zone = study.protocol.timezone
    print_table(
        ["", ""],
        [
            ("participants", f"{len(play.stand_ins):,}"),
            ("decision points", f"{play.counts['points']:,}"),
            ("messages", f"{play.counts['messages']:,}"),
            ("answers", f"{play.counts['answers']:,}"),
            ("other rewards sent", f"{play.counts['rewards']:,}"),
            *(("written for you to import", path) for path in paths.values()),
            ("the clock reads", f"{play.now.astimezone(ZoneInfo(zone)):%Y-%m-%d %H:%M} in {zone}"),
        ],
    )


def _wearables_files(given: list[str], protocol: Protocol) -> dict[str | None, Path]:
    """Read the `--wearable` options into a file for each component."""
    paths: dict[str | None, Path] = {}
    for text in given:
        name: str | None = None
        path = text
        if protocol.components:
            name, _, path = text.partition("=")
            if not path:
                raise CommandError("--wearable: write it as COMPONENT=FILE")
            options.check_name("--wearable", name, protocol.components)
        if protocol.keys_for(None, name).question:
            raise CommandError("--wearable: that reward is the answer to a question")
        if name in paths or Path(path).resolve() in map(Path.resolve, paths.values()):
            raise CommandError("--wearable: give each component one file of its own")
        paths[name] = Path(path)
    return paths


def _write_measurements(path: Path, measurements: Iterable[tuple[MadePoint, float]]) -> None:
    """Write a table that `rewards import` reads, with each value at its point's moment."""
    with path.open("w", encoding="utf-8", newline="") as file:
        table = csv.writer(file)
        table.writerow(["id", "time", "value"])
        table.writerows(
            [made.participant_id, f"{made.at.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}", f"{value:.12g}"]
            for made, value in measurements
        )
