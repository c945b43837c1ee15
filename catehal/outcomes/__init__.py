"""The kinds of outcome, one a file."""
