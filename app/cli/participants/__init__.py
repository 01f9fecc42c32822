"""The `participants` commands."""
