"""From any pilot, or from a protocol's priors alone, to priors and simulated participants."""
