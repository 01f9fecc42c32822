"""Seals, kinds of incident, and causes of refusal."""
