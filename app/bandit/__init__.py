"""The mathematics of the bandit, as functions of arrays, for any number of features."""
