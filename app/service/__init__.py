"""Use cases by subject: plain functions, each around one transaction."""
