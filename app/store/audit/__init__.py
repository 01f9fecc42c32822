"""The staff log, and reading a whole trial."""
