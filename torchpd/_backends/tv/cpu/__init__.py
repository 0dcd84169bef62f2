"""The Numba kernels of TV."""
