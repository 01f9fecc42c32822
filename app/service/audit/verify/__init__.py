"""Prove a trial's records, by recomputing them.

Each stored value is checked against the stored values that it came from, back to the protocol,
the seed and the reports. So a change is named where it is, not in all that follows from it.
"""
