"""A study's rules. Nothing here does I/O or reads a clock."""

import zoneinfo

# Use the tzdata package alone. A host's own rules can be stale, and differ between instances.
zoneinfo.reset_tzpath([])
