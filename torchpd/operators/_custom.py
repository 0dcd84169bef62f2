"""Operators from outside: a user's function, a matrix, or deepinv's physics."""

import sys
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchpd._core.batch import Scalar, as_tuple, constant
from torchpd._core.checks import check_sign
from torchpd._core.tree import leaves
from torchpd.operators._autograd import adjoint_by_autograd, rereading
from torchpd.operators._base import Operator, RealInput
from torchpd.operators._deepinv import own_operator
from torchpd.operators._matrix import Matrix
from torchpd.operators._probing import adjoint_error, wrong_adjoint
from torchpd.operators._snapshot import snapshot


class LinearMap(Operator):
    """A linear function of your own, as an operator.

    Args:
        forward: Maps `x` `(B, ...)` to `Kx`, a tensor `(B, ...)` or a tuple of them.
        adjoint: Maps `y` to `K*y`. By default autograd supplies it.
        shape: The shape of one sample of `x`. Autograd's adjoint needs it, unless a solve provides
            the variable.
        norm: An upper bound on `‖K‖`. Without it each solve checks the adjoint, estimates the norm,
            and gives a `NormEstimateWarning`.
        complex_input: Whether `x` is complex. It goes with `shape`.

    Example:
        >>> running_sum = LinearMap(lambda x: x.cumsum(1), shape=(3,), norm=3.0)
        >>> running_sum.adjoint(torch.ones(1, 3))
        tensor([[3., 2., 1.]])
    """

    def __init__(
        self,
        forward: Callable[[Tensor], Any],
        adjoint: Callable[[Any], Tensor] | None = None,
        *,
        shape: Sequence[int] | None = None,
        norm: Scalar | None = None,
        complex_input: bool = False,
    ) -> None:
        if not callable(forward) or not (adjoint is None or callable(adjoint)):
            raise TypeError("LinearMap's forward and adjoint must be functions of one tensor")
        self._forward, self._adjoint = forward, adjoint
        self.shape = None if shape is None else tuple(shape)
        self.norm = None if norm is None else check_sign("norm", norm)
        self.complex_input = complex_input

    def __call__(self, x: Tensor) -> Any:
        return as_blocks(rereading(self._forward, x))

    def adjoint(self, y: Any) -> Tensor:
        if self._adjoint is not None:
            return rereading(self._adjoint, _as_taken_by(self._adjoint, y))
        if self.shape is None:
            raise ValueError(
                "the adjoint by autograd needs the shape of one input sample: "
                "pass LinearMap(forward, shape=...) or LinearMap(forward, adjoint)"
            )
        like = leaves(y)[0]
        origin = like.real.new_zeros(like.shape[0], *self.shape)
        origin = origin + 0j if self.complex_input else origin
        return adjoint_by_autograd(lambda x: as_blocks(self._forward(x)), origin, y)

    def norm_bound(self, x: Tensor) -> Tensor:
        if self.norm is None:
            return Operator.norm_bound(self.fitted_to(x), x)
        return constant(self.norm, x)

    def fitted_to(self, x: Tensor) -> Self:
        return self._replace(shape=tuple(x.shape[1:]), complex_input=x.is_complex())


class PhysicsMap(LinearMap):
    """A deepinv physics. Each solve reads it anew, and runs our own operator if one equals it."""

    def __init__(self, physics: Any) -> None:
        # Calling the object would add noise, and its own norm is a random estimate. The empty
        # shape keeps a layer from guessing one, which only autograd's adjoint would need.
        super().__init__(physics.A, physics.A_adjoint, shape=())

    def norm_bound(self, x: Tensor) -> Tensor:
        return self.fitted_to(x).norm_bound(x)

    def fitted_to(self, x: Tensor) -> Any:
        own = own_operator(getattr(self._forward, "__self__", None), x)
        return (LinearMap(self._forward, self._adjoint) if own is None else own).fitted_to(x)


def as_physics(operator: object, noise_model: Any = None) -> Any:
    """`operator` as a deepinv `LinearPhysics`, for deepinv's noise models, losses and methods.

    Args:
        operator: An `Operator` from one tensor to one tensor.
        noise_model: A deepinv `NoiseModel`, which calling the physics applies. By default none.
    """
    from torchpd.operators._physics import OperatorPhysics

    return OperatorPhysics(as_operator("operator", operator), noise_model)


def as_blocks(value: Any) -> Any:
    """A list of tensors, or deepinv's `TensorList`, as a tuple; anything else as it is."""
    blocks = value.x if type(value).__name__ == "TensorList" else value
    is_list = isinstance(blocks, list) and blocks and all(isinstance(b, Tensor) for b in blocks)
    return tuple(blocks) if is_list else value


def _as_taken_by(function: Callable[[Any], Tensor], y: Any) -> Any:
    """deepinv's methods take several tensors as a `TensorList`."""
    if not isinstance(y, tuple):
        return y
    deepinv, owner = sys.modules.get("deepinv"), getattr(function, "__self__", None)
    is_theirs = deepinv is not None and isinstance(owner, deepinv.physics.Physics)
    return deepinv.utils.TensorList(list(y)) if deepinv and is_theirs else y


def as_operator(name: str, operator: object) -> Operator:
    if isinstance(operator, Operator):
        return operator
    if isinstance(operator, Tensor):
        return Matrix(operator)
    if hasattr(operator, "A") and hasattr(operator, "A_adjoint"):
        is_ours = type(operator).__module__ == "torchpd.operators._physics"
        return getattr(operator, "operator") if is_ours else PhysicsMap(operator)  # noqa: B009
    if hasattr(operator, "A") and hasattr(operator, "noise_model"):
        raise TypeError(f"{name} must be linear, but {type(operator).__name__} has no A_adjoint")
    if callable(operator) and not isinstance(operator, type):
        return LinearMap(operator)
    raise TypeError(
        f"{name} must be an Operator instance, a matrix, a linear function or a deepinv "
        f"LinearPhysics, got {operator!r:.60}"
    )


def bind_operator(operator: Operator, x: Any) -> tuple[Operator, Any]:
    """The operator as it is now, fitted to `x`, and a tensor like its output there."""
    operator = snapshot(operator.fitted_to(x))
    output = operator.output_like(x)
    is_complex = any(block.is_complex() for block in as_tuple(output))
    if is_complex and isinstance(x, Tensor) and not x.is_complex():
        operator = RealInput(operator)
    return operator, output


def check_adjoint(operator: object, x: Any, tol: float | None = None) -> float:
    """Test `⟨Ku, v⟩ = ⟨u, K*v⟩` on random `u` and `v`, and raise `ValueError` if it fails.

    Args:
        operator: An `Operator`, a linear function or a deepinv physics.
        x: An input `(B, ...)`, whose shape and dtype `u` takes.
        tol: The largest relative error that passes: by default 1e-10 in float64 and 1e-4 in
            float32.

    Returns:
        The relative error.
    """
    from torchpd.operators._sharded import whole_operator

    error = adjoint_error(whole_operator(bind_operator(as_operator("operator", operator), x)[0]), x)
    worst = max(error.nan_to_num(torch.inf).tolist(), default=0.0)
    if tol is None:
        tol = 1e-10 if error.dtype == torch.float64 else 1e-4
    if worst > tol:
        raise ValueError(wrong_adjoint(worst, tol))
    return float(worst)
