"""Changes of variables: a metric, or equilibration, is a method run on a rescaled problem."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchpd._batch import Scalar, choose, constant, flat, largest, per_sample, ratio
from torchpd._checks import as_point
from torchpd._linalg import spectral_norm
from torchpd._problem import BoundProblem
from torchpd.functions._base import Function
from torchpd.functions._quadratic import Quadratic, SquaredL2
from torchpd.functions._sets import Equals
from torchpd.operators._base import Identity, Operator
from torchpd.operators._matrix import Matrix
from torchpd.operators._sampling import Mask

RUIZ_PASSES = 10
WORTH_SCALING = 4.0  # the spread of scales below which a matrix is left as it is


@dataclass(frozen=True)
class Scaling:
    """`x = primal(x̃)` and `y = dual*(ỹ)`, so that `K̃ = dual · K · primal`.

    Each is the identity, a real `Mask` or a square `Matrix`.
    """

    primal: Operator
    dual: Operator

    def apply(
        self, problem: BoundProblem, x: Tensor, y: Tensor
    ) -> tuple[BoundProblem, Tensor, Tensor]:
        S, R = self.primal, self.dual
        S_inverse, R_inverse = _inverse(S), _inverse(R)
        K = _between(R, problem.K, S, x, y)
        changes: dict[str, Any] = {"K": K, "L": K.norm_bound(x).square().reshape(-1)}
        if not isinstance(S, Identity):
            changes["convexity"] = problem.convexity / S_inverse.norm_bound(x).square()
            if problem.has_g:
                changes["g"] = Substituted(problem.g, S, S_inverse)
            if problem.f is not None:
                changes["f"] = Substituted(problem.f, S, S_inverse)
                changes["Lf"] = _curvature(problem, S, x).reshape(-1)
        if not isinstance(R, Identity):
            changes["h"] = Substituted(problem.h, R_inverse, R)
            if isinstance(problem.h, Equals):
                changes["h"] = Equals(R(problem.h.project(y)))
            if problem.l is not None:
                changes["l"] = Substituted(problem.l, R_inverse, R)
                changes["Ll"] = problem.Ll * R.norm_bound(y).square()
        return problem._replace(**changes), S_inverse(x), R_inverse.adjoint(y)


class Substituted(Function):
    """`function(Sx)`. Its prox needs a diagonal `S` and an entrywise function."""

    _per_sample = ()

    def __init__(self, function: Function, S: Operator, inverse: Operator) -> None:
        self.function, self.S, self.inverse = function, S, inverse

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        step = per_sample(step, v) * self._diagonal(v).square()
        return self.inverse(self.function.prox(self.S(v), step))

    def prox_conjugate(self, v: Tensor, step: Scalar) -> Tensor:
        step = per_sample(step, v) / self._diagonal(v).square()
        return self.S(self.function.prox_conjugate(self.inverse(v), step))

    def gradient(self, x: Tensor) -> Tensor:
        return self.S.adjoint(self.function.gradient(self.S(x)))

    def gradient_conjugate(self, y: Tensor) -> Tensor:
        return self.inverse(self.function.gradient_conjugate(self.inverse.adjoint(y)))

    def _onto_domain(self, x: Tensor) -> Tensor:
        return self.inverse(self.function._onto_domain(self.S(x)))

    def _diagonal(self, like: Tensor) -> Tensor:
        assert isinstance(self.S, Mask)
        return constant(self.S.mask, like)


def inverse_root(name: str, diagonal: Any, metric: Any, like: Tensor) -> Operator:
    """An `S` with `SS*` the inverse of a `diagonal` or a full `metric`; either may be None."""
    if metric is None:
        return Identity() if diagonal is None else Mask(as_point(name, diagonal, like).rsqrt())
    if like.ndim != 2 or metric.shape[-2:] != (like.shape[1],) * 2:
        raise ValueError(
            f"a full {name} must be (n, n) or (B, n, n) for a variable of shape (B, n); "
            f"got {tuple(metric.shape)} for {tuple(like.shape)}"
        )
    metric = constant(metric, like)
    return Matrix(torch.linalg.inv(torch.linalg.cholesky((metric + metric.mH) / 2)).mH)


def equilibration(problem: BoundProblem, x: Tensor, y: Tensor) -> Scaling | None:
    """Ruiz scaling of a dense `K`, on the sides whose functions are entrywise.

    It keeps `‖K‖`, so the steps mean the same before and after.
    """
    K = problem.K
    if not isinstance(K, Matrix) or K.A.is_sparse or x.ndim != 2 or K.A.numel() == 0:
        return None
    by_rows = problem.h._entrywise and problem.l is None
    by_columns = problem.g._entrywise and problem.f is None
    A = K.A.detach().reshape(-1, *K.A.shape[-2:])
    rows, columns = torch.ones_like(A.real[:, :, :1]), torch.ones_like(A.real[:, :1])
    for _ in range(RUIZ_PASSES):
        # Rows go first: columns then change only for a spread that rows cannot explain.
        if by_rows:
            rows = rows * _reciprocal(torch.linalg.vector_norm(rows * A * columns, 2, 2, True))
        if by_columns:
            lengths = torch.linalg.vector_norm(rows * A * columns, 2, 1, True)
            columns = columns * _reciprocal(lengths / lengths.mean(2, True)).sqrt()
    uneven = [largest(d) * largest(1 / d) > WORTH_SCALING for d in (rows, columns)]
    if not (uneven[0].any() or uneven[1].any()):
        return None
    rows, columns = choose(uneven[0], rows, 1.0), choose(uneven[1], columns, 1.0)
    gain = _reciprocal(ratio(spectral_norm(rows * A * columns), spectral_norm(A)))[:, None]
    rows, columns = (flat(rows) * gain, flat(columns)) if by_rows else (rows, flat(columns) * gain)
    return Scaling(
        Mask(columns) if by_columns else Identity(), Mask(rows) if by_rows else Identity()
    )


def _reciprocal(x: Tensor) -> Tensor:
    return 1 / torch.where(x > 0, x, 1)


def _inverse(S: Operator) -> Operator:
    if isinstance(S, Mask):
        assert isinstance(S.mask, Tensor)
        return Mask(1 / S.mask)
    return Matrix(torch.linalg.inv(S.A)) if isinstance(S, Matrix) else S


def _between(R: Operator, K: Operator, S: Operator, x: Tensor, y: Tensor) -> Operator:
    """`R · K · S`; as one matrix where it can be, since the product of norms would be loose."""
    if x.ndim != 2 or not isinstance(K, Matrix) or K.A.is_sparse:
        return R @ K @ S
    product = K.A.to(y.dtype)
    if isinstance(R, Mask):
        product = constant(R.mask, y)[:, :, None] * product
    elif isinstance(R, Matrix):
        product = R.A.to(y.dtype) @ product
    if isinstance(S, Mask):
        product = product * constant(S.mask, x)[:, None]
    elif isinstance(S, Matrix):
        product = product @ S.A.to(y.dtype)
    return Matrix(product)


def _curvature(problem: BoundProblem, S: Operator, x: Tensor) -> Tensor:
    """A Lipschitz constant for the gradient of `f(Sx)`, exact for explicit quadratics."""
    f = problem.f
    if isinstance(f, Quadratic):
        return _between(transposed(S), f.P, S, x, x).norm_bound(x)
    if isinstance(f, SquaredL2) and f.operator is not None:
        root = _between(Identity(), f.operator, S, x, f.operator(x))
        return largest(constant(f.weight, x)) * root.norm_bound(x).square()
    if isinstance(f, SquaredL2) and isinstance(S, Mask):
        return largest(constant(f.weight, x) * constant(S.mask, x).square())
    return problem.Lf * S.norm_bound(x).square()


def transposed(S: Operator) -> Operator:
    return Matrix(S.A.mH) if isinstance(S, Matrix) else S
