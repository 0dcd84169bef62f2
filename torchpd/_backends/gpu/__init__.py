"""Triton kernels for GPUs. Triton is imported at the first call."""
