"""More rows than memory: deal a Dask frame into random blocks, fit each as usual, and pool.

`dispatch` is all that the estimator imports. The rest, and Dask, load with the first Dask frame.
"""
