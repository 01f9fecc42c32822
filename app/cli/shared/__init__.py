"""What the commands share: options, files, the database and the terminal."""
