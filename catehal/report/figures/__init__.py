"""One plot a file, drawn on the Axes that it is given. None of them imports pyplot."""
