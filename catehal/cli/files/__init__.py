"""Data files as people save them become typed columns, or a refusal that names the cause.

`formats.read_file` finds the table in a file, and `typed` reads the columns that are asked for,
so a flaw in an unused column stops nothing. Only the command line reads files, and the messages
name its flags.
"""
