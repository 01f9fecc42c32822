"""The commands of `rebandit-sim`."""

from app.cli.shared import terminal
from simulator.cli import experiment, pilot, play, power, rehearse, scenarios

commands = terminal.command_group("Play trials of simulated participants against reBandit.")
commands.command()(play.demo)
commands.command()(play.run)
commands.command()(play.join)
commands.command()(rehearse.rehearse)
commands.command()(experiment.experiment)
commands.command()(scenarios.scenarios)
commands.command()(power.power)
commands.command()(pilot.build)
commands.command()(pilot.priors)
commands.command()(pilot.synthetic)
