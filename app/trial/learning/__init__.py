"""What the model is given, and what it hands back."""
