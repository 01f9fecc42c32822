"""Simulated populations: a module for each, behind `interface`."""
