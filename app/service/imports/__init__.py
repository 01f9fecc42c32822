"""Outcomes from a file of measurements, such as a wearable vendor's table."""
