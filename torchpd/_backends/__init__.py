"""What runs the iterations. `selection` is the one place that picks a backend."""

from torchpd._backends import radon  # noqa: F401  (it registers kernels)
