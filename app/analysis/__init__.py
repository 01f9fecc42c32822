"""The estimators for after a study, and the reading of the tables that they analyse."""
