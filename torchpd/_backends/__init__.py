"""What runs the iterations.

`selection` picks a backend. Each job (`tv`, `filters`, `ct`, `programs`) has a folder with its
kernels, and a reference in torch operations that defines their result. `cpu` and `gpu` hold what
all Numba kernels and all Triton kernels share.
"""

from torchpd._backends import ct  # noqa: F401  (it registers kernels)
