"""What a trial's paper needs: a CONSORT diagram, a baseline table, and the methods in prose."""
