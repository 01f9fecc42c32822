"""A trial's de-identified record for a journal or a repository, and its replay from the files."""
