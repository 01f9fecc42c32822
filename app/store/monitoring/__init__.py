"""Incidents, alerts, and what is measured of a running study."""
