"""Create, amend, pause and close studies, and move a simulated clock."""
