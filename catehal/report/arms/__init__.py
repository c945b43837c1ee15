"""What a summary, diagnostics and a report say of a comparison of arms alone."""
