"""Enrolment, changes, and a participant's history."""
