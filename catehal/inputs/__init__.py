"""The door: users' tables, files and options become checked arrays."""
