"""The rules by which the service keeps the time: moments, texts, questions and replies."""
