"""Numba kernels for the CPU. Numba is imported at the first call."""
