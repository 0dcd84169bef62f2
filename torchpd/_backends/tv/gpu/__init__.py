"""The Triton kernels of TV."""
