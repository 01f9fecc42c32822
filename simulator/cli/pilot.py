"""The commands that start from a pilot."""

from pathlib import Path
from typing import Annotated

import typer

from app.analysis.long_table import LongFile, Roles
from app.cli.shared import files, long_table
from app.cli.shared.groups import with_groups
from app.cli.shared.protocol_file import protocol_keys, protocol_text
from app.cli.shared.terminal import CommandError, note, print_table
from app.tabular.problems import BadTable, UnclearColumn
from app.tabular.reader import Stated, TableFile
from app.trial.protocol.new import default_protocol
from app.trial.protocol.protocol import Protocol
from simulator.alone import alone
from simulator.cli import options
from simulator.pilot.building import from_pilot
from simulator.pilot.fitting import fit_pilot
from simulator.pilot.priors import check_draft, with_priors
from simulator.pilot.records import Pilot, read_pilot
from simulator.pilot.synthetic import synthetic_pilot
from simulator.testbed.synthetic import synthetic_records

Records = Annotated[
    Path, typer.Argument(metavar="CSV", help="A long table or an export, as CSV or xlsx.")
]
Out = Annotated[Path, typer.Option(help="The file to write.")]
Draft = Annotated[
    Path | None,
    typer.Option("--protocol", help="Its states and terms. Default: the MiWaves design."),
]


@with_groups
def priors(
    records: Records,
    out: Out,
    protocol_file: Draft = None,
    seed: options.Seed = 0,
    *,
    columns: long_table.Columns,
    form: files.TableFormat,
) -> None:
    """Estimate priors and variances from a pilot, and write them into a copy of the protocol."""
    stated, whole = Stated(*form), _draft(protocol_file, records, out)
    protocol, roles = options.alone_and_noted(whole), Roles(*columns)
    with files.reading(records) as content:
        if protocol_file is None and _is_prior_study(content, stated):
            from simulator.cli.prior_study import cleaned
            from simulator.testbed.priors import as_toml, estimate_priors

            text = as_toml(estimate_priors(cleaned(content, seed, stated)))
        else:
            fitted = fit_pilot(_read(content, whole, roles, stated), protocol)
            draft = protocol_text(protocol_file) if protocol_file else ""
            text = with_priors(draft, protocol, fitted)
    files.write_text(out, text)
    print(text, end="")


@with_groups
def build(
    records: Records,
    out: Out,
    protocol_file: Draft = None,
    plot: Annotated[
        Path | None, typer.Option(help="Simulated against real. Default: a .png beside --out.")
    ] = None,
    compare_mlp: Annotated[
        bool, typer.Option("--compare-mlp", help="For a prior study in the paper's form.")
    ] = False,
    seed: options.Seed = 0,
    *,
    columns: long_table.Columns,
    form: files.TableFormat,
) -> None:
    """Fit a model to each person of a pilot, and write them as JSON for --user-models."""
    from simulator.pilot.comparison import compare, plot_comparison

    stated, whole = Stated(*form), _draft(protocol_file, records, out)
    protocol, roles = options.alone_and_noted(whole), Roles(*columns)
    picture = plot or out.with_name(f"{out.name.removesuffix('.json')}.png")
    files.check_picture(picture)
    with files.reading(records) as content:
        if protocol_file is None and _is_prior_study(content, stated):
            from simulator.cli.prior_study import cleaned, cohort_json

            if plot:
                raise CommandError("--plot: it needs --protocol, and a pilot as a long table")
            files.write_text(out, cohort_json(cleaned(content, seed, stated), seed, compare_mlp))
            return
        if compare_mlp:
            raise CommandError("--compare-mlp: it is only for a prior study in the paper's form")
        pilot = _read(content, whole, roles, stated)
        models = from_pilot(pilot, protocol, fit_pilot(pilot, protocol, seed))
    files.write_text(out, models.model_dump_json() + "\n")
    samples = compare(pilot.diaries, models, seed)
    real, simulated = (sample.figures() for sample in samples.values())
    rows = [(name, f"{float(real[name]):.3g}", f"{float(simulated[name]):.3g}") for name in real]
    print_table(["", *samples], rows)
    with files.replacing(picture) as draft:
        plot_comparison(samples, len(protocol.times_of_day), draft, picture.suffix[1:].lower())
    print(f"Wrote {out} and {picture}.")


def synthetic(
    out: Out,
    protocol_file: Annotated[
        Path | None, typer.Option("--protocol", help="Default: the default cohort's prior study.")
    ] = None,
    participants: Annotated[int, typer.Option(min=2, max=10_000, help="With --protocol.")] = 30,
    seed: options.Seed = 0,
) -> None:
    """Write a synthetic pilot, as an example input. Its people follow the protocol's priors."""
    if protocol_file is None:
        files.write_text(out, synthetic_records())
        return
    files.check_distinct(protocol_file, out)
    protocol = options.alone_and_noted(options.load_protocol(protocol_file))
    files.write_text(out, "".join(synthetic_pilot(protocol, participants, seed)))


def _draft(path: Path | None, records: Path, out: Path) -> Protocol:
    files.check_distinct(records, out)
    if path is None:
        return default_protocol()
    files.check_distinct(path, out)
    with protocol_keys(path) as keys:
        return check_draft(keys)


def _is_prior_study(content: bytes, stated: Stated) -> bool:
    """Without a protocol, a table is that or has the MiWaves design's states."""
    for telling in ("cannabis_grams", "app_seconds", "no_cannabis"):
        try:
            TableFile(content, [telling], stated)
        except UnclearColumn:
            continue
        return telling != "no_cannabis"
    raise BadTable(
        "it has neither the MiWaves states nor a prior study's cannabis_grams; for another "
        "design, give its --protocol"
    )


def _read(content: bytes, protocol: Protocol, roles: Roles, stated: Stated) -> Pilot:
    learner = protocol.learning_component
    if not roles.component and LongFile(content, roles, stated).component_columns(None):
        roles = roles._replace(component=learner)
    pilot = read_pilot(content, alone(protocol), roles, stated)
    used = [int(rows.sum()) for rows in pilot.usable if rows.any()]
    print(long_table.columns_used(pilot.served))
    print(long_table.rows_used(sum(used), len(used), pilot.left_out))
    for sentence in pilot.notes:
        note(sentence)
    return pilot
