"""Play a whole design in memory, by the very rules that the service applies."""

from simulator.in_process.playing import play_in_process
from simulator.in_process.record import ComponentRecord, TrialRecord

__all__ = ["ComponentRecord", "TrialRecord", "play_in_process"]
