"""Which decision points and nightly updates there are, and when."""
