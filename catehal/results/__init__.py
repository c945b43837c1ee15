"""The objects that questions return, and the text tables that they print."""
