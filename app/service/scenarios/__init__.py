"""Rehearse a design in the six worlds of `rebandit-sim scenarios`, for the console."""
