"""A trial's tables, and the queries on them, by subject."""
