"""The report's sections, in the order of a paper's results. Each yields its blocks."""
