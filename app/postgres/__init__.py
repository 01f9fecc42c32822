"""How we talk to PostgreSQL. Nothing here knows of trials."""
