"""More rows than memory: where a Dask frame's rows go, and how they are reached again.

There are no statistics here. Tables and regressions add up tallies of the blocks (`runtime.tally`),
just as they do of a pandas frame. These modules, and Dask, load with the first Dask frame.
"""
