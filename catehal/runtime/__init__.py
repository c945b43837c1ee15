"""What every layer runs on: arrays, threads, compiled kernels, progress, warnings and files."""
