"""Speed and memory as ratios within one run, and the simulations that the manual reports."""
