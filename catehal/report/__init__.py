"""Diagnostics, the summary, plots and the HTML report, all from an Analysis alone."""
