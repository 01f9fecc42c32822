"""Rehearse a whole design in several worlds, for an ethics board or a grant reviewer."""
