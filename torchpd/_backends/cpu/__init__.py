"""What all Numba kernels share: vectors, threads, a cache on disk, and a trial that they build."""

import functools
import importlib
import warnings

from torchpd._core.tracing import constant_in_graphs


@constant_in_graphs
def is_available() -> bool:
    """Whether the kernels build. If not, it warns once."""
    return _builds()


@functools.cache
def _builds() -> bool:
    """The vector type extends Numba through interfaces that a release may drop."""
    try:
        importlib.import_module("torchpd._backends.cpu.trial").check()
    except Exception as error:  # a compiler may raise anything
        cause = f"{type(error).__name__}: {str(error)[:200]}"
        message = f"torchpd's CPU kernels do not build ({cause}); using torch operations instead"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return False
    return True
