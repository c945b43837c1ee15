"""Averages, groups, projections, curves and tests, from pseudo-outcomes."""
