"""Whether learning did better than a fixed probability, and whether it truly personalised."""
