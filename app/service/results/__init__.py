"""What a trial has found so far, and its report for a safety monitoring board."""
