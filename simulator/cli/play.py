"""The commands that play one trial over HTTP: `demo`, `run` and `join`."""

import secrets
import shlex
import sys
from contextlib import closing
from datetime import datetime
from pathlib import Path
from tempfile import mkdtemp
from typing import Annotated, NamedTuple
from urllib.parse import quote

import typer

from app.cli.shared import terminal
from app.cli.shared.groups import with_option_groups
from app.service.studies.ending import end_when_input_closes
from app.trial.fields import Identifier, parse, parse_value
from app.trial.protocol.storage import read_keys
from simulator.cli import ending, options, population
from simulator.client import ServiceClient
from simulator.demo_console import show_console_until_interrupted
from simulator.http_trial import HttpTrial
from simulator.local_service import local_service
from simulator.mishaps import REALISTIC, Mishaps
from simulator.policies import PLAYABLE_POLICIES, with_changes
from simulator.recruitment import assign_ids_and_start_dates, draw_trial
from simulator.summary import summary_rows
from simulator.trial import Trial
from simulator.worlds.modelled import Variation
from simulator.worlds.paper import ENVIRONMENTS

_PHONES_PANEL = "Behave like real phones"
_CONCURRENCY = 8


def _share_option(meaning: str) -> object:
    """Return an option from 0 to 1, whose help says what it is a share of."""
    return typer.Option(
        min=0, max=1, help=f"The share of {meaning}.", rich_help_panel=_PHONES_PANEL
    )


class _PhoneOptions(NamedTuple):
    """The options that make phones behave like real ones. None leaves a setting as it is."""

    stagger_days: Annotated[
        int | None,
        typer.Option(help="Spread entry over this many days.", rich_help_panel=_PHONES_PANEL),
    ] = None
    time_zones: Annotated[
        str | None, typer.Option(help="A,B,… to draw from.", rich_help_panel=_PHONES_PANEL)
    ] = None
    missed: Annotated[float | None, _share_option("points that are never reported")] = None
    late: Annotated[float | None, _share_option("points that are reported late, undecided")] = None
    unavailable: Annotated[
        float | None, _share_option("points at which no message may be sent")
    ] = None
    retries: Annotated[float | None, _share_option("requests that are sent twice")] = None
    dropouts: Annotated[float | None, _share_option("participants who stop early")] = None
    travellers: Annotated[float | None, _share_option("participants who change time zone")] = None
    corrections: Annotated[
        float | None, _share_option("participants whose records need mending")
    ] = None
    offline: Annotated[float | None, _share_option("days on which a phone is offline")] = None
    retractions: Annotated[
        float | None, _share_option("participants who have a reward retracted")
    ] = None
    odd_spelling: Annotated[float | None, _share_option("answers in odd case and spacing")] = None
    nonsense: Annotated[float | None, _share_option("questions that get a stray reply")] = None
    opt_outs: Annotated[float | None, _share_option("participants who reply STOP")] = None


@with_option_groups
def demo(
    participants: options.Participants = 120,
    days: options.Days = None,
    seed: options.Seed = 0,
    data_dir: Annotated[
        Path | None,
        typer.Option(file_okay=False, help="A new or empty folder. Default: a temporary one."),
    ] = None,
    stay_open: Annotated[
        bool | None,
        typer.Option("--open/--no-open", help="End in the console. Default: in a terminal."),
    ] = None,
    protocol_file: options.ProtocolFile = None,
    user_models: options.UserModels = None,
    *,
    varying: population.VariationOptions,
) -> None:
    """Start a service on embedded PostgreSQL, play one trial, and show it in the console."""
    if data_dir and data_dir.exists() and any(data_dir.iterdir()):
        raise terminal.CommandError(f"--data-dir: {data_dir} is not empty")
    protocol = with_changes(options.load_protocol(protocol_file), days=days)
    people = population.load_populations(user_models, protocol, varying.variation())
    trial = draw_trial(people, "minimal", participants, protocol, seed)
    folder = data_dir or Path(mkdtemp(prefix="rebandit-demo-"))
    print(f"Starting the service on embedded PostgreSQL, in {folder}.", flush=True)
    with local_service(folder) as service:
        _create_study_and_play(
            service.url, service.admin_key, "demo", trial, Mishaps(), _CONCURRENCY
        )
        if stay_open is None:
            stay_open = sys.stdin.isatty() and sys.stdout.isatty()
        if stay_open:
            show_console_until_interrupted(service, "demo")
    sibling_script = Path(sys.argv[0]).with_name("rebandit")
    program = str(sibling_script) if sibling_script.exists() else "rebandit"
    print(
        "\nThe service has stopped. To see this trial in the console, run\n\n"
        f"    {shlex.join([program, 'serve', '--data-dir', str(folder)])}\n\n"
        "then open http://127.0.0.1:8000/console and sign in with\n\n"
        f"    {service.admin_key}\n\n"
        "Delete that folder when you are done."
    )


@with_option_groups
def run(
    url: Annotated[str, typer.Option(help="The service, such as http://127.0.0.1:8000.")],
    key: Annotated[str, typer.Option(envvar="REBANDIT_ADMIN_KEY", help="An admin key.")],
    study: Annotated[
        str | None, typer.Option(help="The id of the study to create. Default: a new one.")
    ] = None,
    participants: options.Participants = 120,
    days: options.Days = None,
    environment: Annotated[str, typer.Option(help=options.ENVIRONMENT_NAMES)] = "minimal",
    policy: Annotated[
        str | None,
        typer.Option(
            help=f"One of {', '.join(PLAYABLE_POLICIES)}. Default: the protocol's, or rebandit."
        ),
    ] = None,
    action_cost: Annotated[float | None, typer.Option(help="λ. Default: the protocol's.")] = None,
    protocol_file: options.ProtocolFile = None,
    user_models: options.UserModels = None,
    seed: options.Seed = 0,
    concurrency: Annotated[
        int, typer.Option(min=1, max=256, help="Requests at a time.")
    ] = _CONCURRENCY,
    realistic: Annotated[
        bool, typer.Option("--realistic", help="Some of each below.", rich_help_panel=_PHONES_PANEL)
    ] = False,
    *,
    phones: _PhoneOptions,
    varying: population.VariationOptions,
) -> None:
    """Play one trial against a running service, in a new study with a simulated clock."""
    options.check_name("--environment", environment, ENVIRONMENTS)
    changes = PLAYABLE_POLICIES[
        options.check_name("--policy", policy or "protocol", PLAYABLE_POLICIES)
    ]
    protocol = options.load_protocol(protocol_file)
    protocol = with_changes(protocol, **changes, days=days, action_cost=action_cost)
    overrides = {name: value for name, value in phones._asdict().items() if value is not None}
    if phones.time_zones is not None:
        overrides["time_zones"] = [zone.strip() for zone in phones.time_zones.split(",")]
    habits = parse(Mishaps, (REALISTIC.model_dump() if realistic else {}) | overrides)
    study_id = f"sim-{environment}-{secrets.token_hex(4)}" if study is None else study
    people = population.load_populations(user_models, protocol, varying.variation())
    trial = draw_trial(people, environment, participants, protocol, seed)
    _create_study_and_play(url, key, study_id, trial, habits, concurrency)


def join(
    url: Annotated[str, typer.Option(help="The service, such as http://127.0.0.1:8000.")],
    key: Annotated[str, typer.Option(envvar="REBANDIT_KEY", help="A staff or admin key.")],
    study: Annotated[str, typer.Option(help="The id of a rehearsal.")],
    participants: options.Participants = 30,
    days: options.Days = None,
    seed: options.Seed = 0,
    end_with_input: ending.EndWithInput = False,
) -> None:
    """Enrol simulated people in a rehearsal that exists, and play their first days."""
    if end_with_input:
        end_when_input_closes()
    path = f"/v1/studies/{quote(parse_value(Identifier, study, '--study'), safe='')}"
    with closing(ServiceClient(url, key, _CONCURRENCY)) as client:
        rehearsal = client.get(path)
        if rehearsal["clock"] != "simulated":
            raise terminal.CommandError("--study: it is a live trial, and not a rehearsal")
        protocol = read_keys(rehearsal["protocol"])
        people = population.load_populations(None, protocol, Variation())
        trial = draw_trial(people, "minimal", participants, protocol, seed)
        now = datetime.fromisoformat(rehearsal["now"])
        taken_ids = {participant["id"] for participant in client.items(f"{path}/participants")}
        assign_ids_and_start_dates(trial, now, taken_ids)
        player = HttpTrial(client, study, trial, Mishaps(), days)
        _play_and_print_summary(client, study, trial, player, _CONCURRENCY)


def _create_study_and_play(
    url: str, key: str, study_id: str, trial: Trial, habits: Mishaps, concurrency: int
) -> None:
    """Create a rehearsal on the service at `url`, play the trial in it, and print a summary."""
    with closing(ServiceClient(url, key, concurrency)) as client:
        player = HttpTrial(client, parse_value(Identifier, study_id, "--study"), trial, habits)
        player.create_study()
        _play_and_print_summary(client, study_id, trial, player, concurrency)


def _play_and_print_summary(
    client: ServiceClient, study_id: str, trial: Trial, player: HttpTrial, concurrency: int
) -> None:
    """Play the trial under a progress bar, and then print a table of its figures."""
    with terminal.progress_bar() as progress:
        task = progress.add_task("Decision points", total=player.count_points())
        result = player.play(concurrency, lambda: progress.advance(task))
    terminal.print_table(["", ""], summary_rows(study_id, trial, result, len(client.retries)))
