"""Simulated populations. Each has a module, and provides what `interface` describes."""
