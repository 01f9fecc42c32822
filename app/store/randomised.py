"""SQL for the points that were left to chance. A message that is always or never sent was not."""

# A condition on a row `d` of `decisions`. A point decided ahead must also be `NOT_CANCELLED`.
RANDOMISED = "(d.available AND d.probability > 0 AND d.probability < 1)"
