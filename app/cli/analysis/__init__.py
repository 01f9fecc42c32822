"""The commands that analyse a trial."""
