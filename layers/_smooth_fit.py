"""The smooth image that explains measurements."""

from torch import Tensor

from torchpd._core.batch import per_sample
from torchpd._core.linalg import conjugate_gradients
from torchpd._core.term import prepared
from torchpd.layers._measurements import Measurements
from torchpd.operators._differences import Gradient

ITERATIONS = 16


def smooth_fit(given: Measurements, back: Tensor, smoothing: float) -> Tensor:
    """A few steps on `‖Ax − y‖²/‖A‖² + smoothing·‖∇x‖²`, from `back = A*y/‖A‖²`."""
    A, D = prepared(given.finite_operator), Gradient()
    scale = per_sample(given.norm**-2, back)

    def normal(x: Tensor) -> Tensor:
        return scale * A.adjoint(A(x)) + smoothing * D.adjoint(D(x))

    return back + conjugate_gradients(normal, back - normal(back), ITERATIONS)
