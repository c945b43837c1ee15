"""Checks on a fit, and descriptions of its rows, as plain tables."""
