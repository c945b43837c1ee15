"""From fits to estimates and confidence intervals."""
