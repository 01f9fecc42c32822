"""The commands of `rebandit-sim`."""

from app.cli import terminal
from simulator.cli import experiment, play, prior_study

commands = terminal.command_group("Play trials of simulated participants against reBandit.")
commands.command()(play.demo)
commands.command()(play.run)
commands.command()(experiment.experiment)
commands.command()(prior_study.build)
commands.command()(prior_study.priors)
commands.command()(prior_study.synthetic)
