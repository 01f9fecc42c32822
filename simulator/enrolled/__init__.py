"""Play the people who are enrolled in a rehearsal of a trial with no app, in its database."""
