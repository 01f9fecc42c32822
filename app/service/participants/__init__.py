"""Enrol participants, and change them."""
