"""Replay an archive from its files alone, with the code that made and verifies the decisions."""
