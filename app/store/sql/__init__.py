"""Today's functions, triggers and views, a file for each. The migrations are their history."""

from pathlib import Path

FOLDER = Path(__file__).parent
