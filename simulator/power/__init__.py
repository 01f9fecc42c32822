"""How many participants a protocol needs: by formula, and by playing it."""
