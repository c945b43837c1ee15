"""Layer 1: cross-fitted predictions of the outcome and the propensity."""
