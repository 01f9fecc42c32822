"""The `serve` command, and its workers."""
