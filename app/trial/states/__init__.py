"""What is reported or derived at a point: its state and its reward."""
