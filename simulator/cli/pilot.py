"""The commands that read or write a pilot: `priors`, `build` and `synthetic`."""

import math
import tomllib
from pathlib import Path
from typing import Annotated

import typer

from app.analysis.roles import Roles
from app.cli.shared import files, long_table
from app.cli.shared.groups import with_option_groups
from app.cli.shared.protocol_file import protocol_keys, protocol_text
from app.cli.shared.terminal import CommandError, note, print_table
from app.tabular.problems import BadTable, UnclearColumn
from app.tabular.reader import ReadOptions, TableFile
from app.trial.assignment.rules import rules_for
from app.trial.protocol.new import check_protocol, default_protocol
from app.trial.protocol.protocol import Protocol
from simulator.cli import options
from simulator.modelled_protocol import modelled_protocol
from simulator.pilot.building import from_pilot
from simulator.pilot.draft import Draft, check_draft
from simulator.pilot.fitting import fit_pilot
from simulator.pilot.no_messages import open_pilot
from simulator.pilot.priors import NO_MESSAGES, with_priors
from simulator.pilot.records import Pilot, read_pilot
from simulator.pilot.synthetic import synthetic_pilot
from simulator.testbed.synthetic import synthetic_records

Records = Annotated[
    Path, typer.Argument(metavar="CSV", help="A long table or an export, as CSV or xlsx.")
]
Out = Annotated[Path, typer.Option(help="The file to write.")]
DraftFile = Annotated[
    Path | None,
    typer.Option("--protocol", help="Its states and terms. Default: the MiWaves design."),
]
NoMessages = Annotated[
    bool,
    typer.Option("--no-messages", help="Confirm that nobody got a message, as in a diary study."),
]


@with_option_groups
def priors(
    records: Records,
    out: Out,
    protocol_file: DraftFile = None,
    no_messages: NoMessages = False,
    seed: options.Seed = 0,
    *,
    columns: long_table.Columns,
    form: files.TableFormat,
) -> None:
    """Estimate priors and variances from a pilot, and write them into a copy of the protocol."""
    stated = ReadOptions(*form)
    roles = Roles(*columns)
    design = _load_draft(protocol_file, records, out)
    component = _component_to_fit(design, roles.component)
    protocol = modelled_protocol(design, component)
    if component not in design.learning_components:
        raise CommandError(
            f"--component: {component} has no model, and so no priors; to let it learn, give it a "
            "policy that does, or has_model = true"
        )
    with files.reading(records) as content:
        if protocol_file is None and _is_prior_study(content, stated):
            from simulator.cli.prior_study import read_diaries
            from simulator.testbed.priors import as_toml, estimate_priors

            text = as_toml(estimate_priors(read_diaries(content, seed, stated)))
        else:
            pilot = _read_and_describe_pilot(content, design, component, roles, stated, no_messages)
            text = with_priors(
                Draft(_draft_text(protocol_file), design, component),
                protocol,
                fit_pilot(pilot, protocol),
            )
            if not pilot.has_messages:
                note(f"{NO_MESSAGES} The advantage and the delayed cost keep the draft's priors.")
    files.write_text(out, text)
    print(text, end="")


@with_option_groups
def build(
    records: Records,
    out: Out,
    protocol_file: DraftFile = None,
    no_messages: NoMessages = False,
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
    from simulator.pilot.comparison import plot_comparison, real_and_simulated

    stated = ReadOptions(*form)
    roles = Roles(*columns)
    design = _load_draft(protocol_file, records, out)
    component = _component_to_fit(design, roles.component)
    protocol = modelled_protocol(design, component)
    picture = plot or out.with_name(f"{out.name.removesuffix('.json')}.png")
    files.check_picture(picture)
    with files.reading(records) as content:
        if protocol_file is None and _is_prior_study(content, stated):
            from simulator.cli.prior_study import fit_cohort_as_json, read_diaries

            if plot:
                raise CommandError("--plot: it needs --protocol, and a pilot as a long table")
            diaries = read_diaries(content, seed, stated)
            files.write_text(out, fit_cohort_as_json(diaries, seed, compare_mlp))
            return
        if compare_mlp:
            raise CommandError("--compare-mlp: it is only for a prior study in the paper's form")
        pilot = _read_and_describe_pilot(content, design, component, roles, stated, no_messages)
        fit = fit_pilot(pilot, protocol, seed)
        if not pilot.has_messages:
            note(f"{NO_MESSAGES} Effects are drawn from the priors; set them with --effect.")
        if not pilot.has_messages and component in design.learning_components:
            # A preset's priors are in units of the noise, which must be the pilot's.
            completed = with_priors(
                Draft(_draft_text(protocol_file), design, component), protocol, fit
            )
            protocol = modelled_protocol(check_protocol(tomllib.loads(completed)), component)
        models = from_pilot(pilot, protocol, fit, component, seed)
    files.write_text(out, models.model_dump_json() + "\n")
    samples = real_and_simulated(pilot.diaries, models, seed)
    real = samples["real"].statistics()
    simulated = samples["simulated"].statistics()
    rows = [
        (name, f"{float(real[name]):.3g}", f"{float(simulated[name]):.3g}")
        for name in real
        if not math.isnan(real[name])
    ]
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
    protocol = modelled_protocol(options.load_protocol(protocol_file))
    files.write_text(out, "".join(synthetic_pilot(protocol, participants, seed)))


def _load_draft(path: Path | None, records: Path, out: Path) -> Protocol:
    """Return the draft protocol, or the default. Refuse an `out` that would overwrite an input."""
    files.check_distinct(records, out)
    if path is None:
        return default_protocol()
    files.check_distinct(path, out)
    with protocol_keys(path) as keys:
        return check_draft(keys)


def _draft_text(path: Path | None) -> str:
    """Return the draft protocol as it is written. The default design needs no keys."""
    return protocol_text(path) if path else ""


def _is_prior_study(content: bytes, stated: ReadOptions) -> bool:
    """Return True for a prior study in the paper's form, and False for a MiWaves pilot.

    A table that has the columns of neither is refused.
    """
    for column in ("cannabis_grams", "app_seconds", "no_cannabis"):
        try:
            TableFile(content, [column], stated)
        except UnclearColumn:
            continue
        return column != "no_cannabis"
    raise BadTable(
        "it has neither the MiWaves states nor a prior study's cannabis_grams; for another "
        "design, give its --protocol"
    )


def _component_to_fit(design: Protocol, asked: str | None) -> str | None:
    """Return the design's component that the pilot is to describe.

    A name that the design lacks can only pick the pilot's rows, for the design's only model.
    """
    if asked in design.components:
        return asked
    if design.has_several_models:
        design.schedule.check_component(asked)
    if asked and design.components:
        note(f"the protocol has no {asked}, so its rows serve for {design.learning_component}.")
    return design.learning_component


def _read_and_describe_pilot(
    content: bytes,
    design: Protocol,
    component: str | None,
    roles: Roles,
    stated: ReadOptions,
    no_messages: bool,
) -> Pilot:
    """Read a pilot of one component, and print which of its columns and rows were used."""
    if component and roles.component in (None, component):
        file = open_pilot(content, roles, stated, no_messages)
        has_column = any(map(file.header.places, file.component_columns(component)))
        roles = roles._replace(component=component if has_column else None)
        whose_rows = "its rows" if has_column else "every row, since the table has no components"
        note(f"this is for the component {component}, from {whose_rows}.")
    protocol = modelled_protocol(design, component)
    if design.design == "miwaves" and component != design.learning_component:
        note(f"states of recent rewards or messages are computed from those of {component} alone.")
    needed_states = rules_for(design, None, component).needed_states
    pilot = read_pilot(content, protocol, needed_states, roles, stated, no_messages)
    rows_per_person = [int(rows.sum()) for rows in pilot.usable if rows.any()]
    print(long_table.columns_used(pilot.columns_by_role))
    print(long_table.rows_used(sum(rows_per_person), len(rows_per_person), pilot.left_out))
    for sentence in pilot.notes:
        note(sentence)
    return pilot
