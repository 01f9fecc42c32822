"""SQL for the points that were left to chance. A message that is always or never sent was not."""

# A condition on a row `d` of `decisions`. For one that was decided ahead, `STANDS` must hold too.
RANDOMISED = "(d.available AND d.probability > 0 AND d.probability < 1)"
