"""Create and describe studies, and move a simulated clock."""
