"""A study's choices: the keys, each declared once, and how they are checked, stored and amended."""
