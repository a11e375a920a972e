"""Dynamic time warping kernels. They know arrays, and nothing else."""
