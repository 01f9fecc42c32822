"""Prove and hand out a trial's records."""
