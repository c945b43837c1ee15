"""The lasso path and its cross-validated risk."""
