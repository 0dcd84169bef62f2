"""An operator that keeps the estimate of its norm."""

from typing import Any, Self

import torch
from torch import Tensor

from torchpd._core.batch import Scalar, constant
from torchpd._core.checks import check_tensor
from torchpd.operators._base import Operator
from torchpd.operators._custom import PhysicsMap, as_operator
from torchpd.operators._probing import ESTIMATE_INFLATION, power_iteration


def with_estimated_norm(operator: object, x: Tensor) -> Operator:
    """`operator` with its adjoint checked and its norm estimated once, not at every solve.

    The estimate is by power iteration, inflated by 5%. It must still bound the norm if you change
    or train the operator.

    Args:
        operator: An `Operator`, a linear function or a deepinv physics.
        x: An input `(B, ...)`. The estimate is for samples of this shape.
    """
    from torchpd.operators._sharded import whole_operator

    check_tensor("x", x, "(B, ...), like the operator's input")
    given = as_operator("operator", operator)
    fitted = given.fitted_to(x)
    # Fitting would cut a physics off from its later updates.
    kept = given if any(isinstance(part, PhysicsMap) for part in given._parts()) else fitted
    with torch.no_grad():
        norm = ESTIMATE_INFLATION * power_iteration(whole_operator(fitted), x).amax()
    return Bounded(kept, norm, tuple(x.shape[1:]))


class Bounded(Operator):
    """`operator` with the `norm` that was found for samples of `shape`."""

    batch_fields = ("norm",)

    def __init__(self, operator: Operator, norm: Tensor, shape: tuple[int, ...]) -> None:
        self.operator, self.norm, self.shape = operator, norm.reshape(-1), shape

    def __call__(self, x: Tensor) -> Any:
        return self.operator(x)

    def adjoint(self, y: Any) -> Tensor:
        return self.operator.adjoint(y)

    def norm_bound(self, x: Tensor) -> Tensor:
        if x.shape[1:] != self.shape:
            raise ValueError(
                f"this operator's norm was estimated for samples of shape {self.shape}, got "
                f"{tuple(x.shape[1:])}; call with_estimated_norm again"
            )
        return constant(self.norm, x).squeeze(0)

    def normal_symbol(self, x: Tensor) -> Tensor:
        return self.operator.normal_symbol(x)

    def fitted_to(self, x: Tensor) -> Self:
        return self._replace(operator=self.operator.fitted_to(x))

    def output_like(self, x: Tensor) -> Any:
        return self.operator.output_like(x)

    def has_resolvent(self) -> bool:
        return self.operator.has_resolvent()

    def resolvent(self, b: Tensor, c: Scalar) -> Tensor:
        return self.operator.resolvent(b, c)

    def with_resolvent(self) -> Self:
        return self._replace(operator=self.operator.with_resolvent())

    def approximate_inverse(self, y: Any) -> Tensor | None:
        return self.operator.approximate_inverse(y)
