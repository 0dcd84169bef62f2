"""A `QPLayer` for fixed matrices, which keeps their factors from call to call."""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchpd._backends.cpu.arrays import Arrays, arrays
from torchpd._backends.programs.condensed_qp import CondensedQP, is_worthwhile
from torchpd._core.batch import Pair, Scalar
from torchpd._core.tracing import cheap_to_read, plain, untraced
from torchpd._core.tree import merged
from torchpd._engine.programs.exactness import on_host
from torchpd._engine.programs.polishing import EXACT
from torchpd._result import Result
from torchpd.functions._convexity import check_convex
from torchpd.layers.programs import _arguments as arguments
from torchpd.layers.programs._arguments import Call, Matrix

if TYPE_CHECKING:
    from torchpd.layers.programs._qp import QPLayer


class _Kept(NamedTuple):
    """Factors, and all that they were made from."""

    shapes: list[Any]
    entries: list[bytearray]
    factors: CondensedQP | None


class _Found(NamedTuple):
    """The samples that the factors solved `exact`ly. The others have zeros."""

    factors: CondensedQP
    data: Arrays  # `q` and the bounds
    x: np.ndarray
    y: np.ndarray
    active: np.ndarray
    exact: np.ndarray
    residual: np.ndarray
    iterations: np.ndarray
    refinements: int


class PreparedQP(nn.Module):
    """What `QPLayer.prepare` returns: that layer, for the matrices `P` and `A`.

    It holds the tensors themselves, as parameters or buffers. Each call compares their entries
    with those that it factored, so it follows any change to them.
    """

    P: Matrix
    A: Matrix
    _kept: _Kept | None = None

    def __init__(self, _layer: "QPLayer", _P: Matrix, _A: Matrix) -> None:
        super().__init__()
        self.layer = _layer
        self.train(_layer.training)
        arguments.hold(self, P=_P, A=_A)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_kept"}

    def forward(
        self,
        q: Tensor,
        lower: Scalar | None,
        upper: Scalar | None,
        *,
        x0: Tensor | None = None,
        dual0: Tensor | None = None,
    ) -> Tensor:
        """Return the solutions `(B, n)`, and warn if a sample has not converged.

        Args:
            q: The linear cost, `(B, n)`.
            lower: The lower bounds on `Ax`: `(B, m)`, `(m,)`, a number or None.
            upper: The upper bounds, likewise. Equal bounds make an equality.
            x0: A warm start `(B, n)`, such as an earlier result's `x`.
            dual0: A warm start `(B, m)` for the dual. Its signs give the first active set.
        """
        result = self.solve(q, lower, upper, x0=x0, dual0=dual0)
        self.layer._warn(result, self.P, q)
        return result.x

    def solve(
        self,
        q: Tensor,
        lower: Scalar | None,
        upper: Scalar | None,
        *,
        x0: Tensor | None = None,
        dual0: Tensor | None = None,
    ) -> Result:
        """The same call, which returns the whole `Result` and does not warn.

        Args:
            q: The linear cost, `(B, n)`.
            lower: The lower bounds on `Ax`: `(B, m)`, `(m,)`, a number or None.
            upper: The upper bounds, likewise. Equal bounds make an equality.
            x0: A warm start `(B, n)`, such as an earlier result's `x`.
            dual0: A warm start `(B, m)` for the dual. Its signs give the first active set.
        """
        call = Call(self.P, q, self.A, arguments.absent(lower), arguments.absent(upper), x0, dual0)
        return untraced(self.layer._smoothed, self._solve, call)

    def _solve(self, call: Call) -> Result:
        layer, P, A = self.layer, call.P, call.A
        arguments.check_matrices(None, call.q, A)
        if P is None or layer.backend != "auto" or not _suits_kept_factors(P, call.q, A):
            return _afresh(layer, call)
        q, lower, upper = vectors = call.vectors()
        batch, dtype = len(q), call.q.dtype
        found = self._found(P, A, vectors, call.dual0, dtype) if batch else None
        if found is None:
            return _afresh(layer, call)

        inputs = q, lower, upper, P, A
        if torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in inputs):
            dense = arguments.square(P, q) if P.requires_grad else P
            learned = (M.to_dense() if M is not None and M.requires_grad else M for M in (dense, A))
            x, y = _Solution.apply(layer, found, q, lower, upper, *learned)
        else:
            x, y = torch.from_numpy(found.x), torch.from_numpy(found.y)
        x, y = (x, y) if dtype == x.dtype else (x.to(dtype), y.to(dtype))
        result = Result(
            x=x,
            dual=y,
            status=torch.from_numpy(np.zeros(batch, np.int64)),
            iterations=torch.from_numpy(found.iterations),
            residual=torch.from_numpy(found.residual),
            steps={name: torch.from_numpy(np.ones(batch)) for name in ("tau", "sigma")},
        )
        result._set_bound(functools.partial(_error_bound, layer, found, dtype))
        if found.exact.all():
            return result
        rest = torch.from_numpy(np.flatnonzero(~found.exact))
        others = (
            None if v is None else v.expand(batch, -1)[rest]
            for v in (lower, upper, call.x0, call.dual0)
        )
        late = _afresh(layer, Call(P, q[rest].to(dtype), A, *others))
        fields = merged(lambda old, new: old.index_copy(0, rest, new), vars(result), vars(late))
        return result._restated(**fields)

    def _found(
        self, P: Tensor, A: Matrix, vectors: tuple[Tensor, ...], dual0: Matrix, dtype: torch.dtype
    ) -> _Found | None:
        q, lower, upper = data = tuple(on_host(v).copy() for v in vectors)
        is_equal = lower == upper
        equal = is_equal.all(0)
        if (factors := self._factors(P, A, vectors[0], equal)) is None:
            return None
        y = np.zeros((len(q), len(equal)))
        if dual0 is not None:
            np.copyto(y, given := on_host(dual0.double()), where=np.isfinite(given))
        precision = torch.finfo(torch.promote_types(dtype, torch.float32)).eps
        with np.errstate(all="ignore"):
            x, y, residual, steps, refinements = factors.solve(
                data, y, self.layer.max_iter, precision
            )
        # An equality of only some samples has the gradient of one only if the search held it.
        active = (y != 0) | equal
        exact = (residual <= EXACT) & ((lower < upper) | (is_equal & active)).all(1)
        residual = residual if dtype == torch.float64 else np.maximum(residual, precision / 2)
        exact &= residual <= self.layer.tol
        if not exact.all():
            x[~exact], y[~exact] = 0.0, 0.0
        return _Found(factors, data, x, y, active, exact, residual, steps, refinements)

    def _factors(self, P: Tensor, A: Matrix, q: Tensor, equal: np.ndarray) -> CondensedQP | None:
        # The entries are compared, since a version counter misses edits through `.data` and NumPy.
        matrices = [M for M in (P, A) if M is not None]
        shapes = [q.shape[1], *((M.shape, M.dtype, M.layout) for M in matrices)]
        entries = [equal, *(part for M in matrices for part in _entries(M))]
        kept = self._kept
        if kept is not None and kept.shapes == shapes and kept.entries == entries:
            return kept.factors
        square = arguments.square(P, q)
        arguments.check_matrices(square, q, A)
        K = q.new_zeros(0, q.shape[1]) if A is None else A
        square, K = (M.detach().to_dense().to(torch.float64, copy=True) for M in (square, K))
        factors = None
        if square.isfinite().all() and K.isfinite().all():
            check_convex(square.to(P.dtype))
            factors = CondensedQP((square + square.T) / 2, K, equal)
        factors = factors if factors and factors.is_usable else None
        self._kept = _Kept(shapes, [bytearray(part.tobytes()) for part in entries], factors)
        return factors


def _suits_kept_factors(P: Tensor, q: Tensor, A: Matrix) -> bool:
    is_shared = P.ndim < 3 and P.is_cpu and (A is None or (A.ndim == 2 and A.is_cpu))
    size = q.shape[1] + (0 if A is None else A.shape[-2])
    return is_shared and cheap_to_read(q) and is_worthwhile(size)


def _afresh(layer: "QPLayer", call: Call) -> Result:
    """The general solve, for which a number or a diagonal `P` becomes a matrix."""
    P = None if call.P is None else arguments.square(call.P, call.q)
    return layer._afresh(call._replace(P=P))


def _entries(matrix: Tensor) -> Arrays:
    """All that defines `matrix`, in arrays that a `bytearray` can be compared with."""
    if matrix.layout == torch.strided:
        parts = [matrix]
    elif matrix.layout == torch.sparse_csr:
        parts = [matrix.crow_indices(), matrix.col_indices(), matrix.detach().values()]
    else:
        matrix = matrix.detach().to_sparse_coo()
        parts = [matrix._indices(), matrix._values()]
    return arrays(*(part.float() if part.dtype == torch.bfloat16 else part for part in parts))


def _error_bound(layer: "QPLayer", found: _Found, dtype: torch.dtype, wanted: Tensor) -> Tensor:
    """That of a general solve from the point that was `found`, plus the distance to its answer."""
    q, lower, upper, x, y = map(torch.from_numpy, (*found.data, found.x, found.y))
    P, K = found.factors.matrices
    with torch.no_grad():
        other = layer._afresh(Call(P, q, K, lower, upper, x, y))
    bound = other.error_bound + (x.to(dtype) - other.x).norm(dim=1)
    return bound.where(torch.from_numpy(found.exact), torch.inf)


class _Solution(torch.autograd.Function):
    """The solution, as a function of `q`, `lower`, `upper`, `P` and `A`."""

    @staticmethod
    def forward(ctx: Any, layer: "QPLayer", found: _Found, *inputs: Any) -> Pair:
        ctx.layer, ctx.found = layer, found
        ctx.save_for_backward(*inputs)
        return torch.from_numpy(found.x.copy()), torch.from_numpy(found.y.copy())

    @staticmethod
    def backward(ctx: Any, to_x: Tensor, to_y: Tensor) -> tuple[Tensor | None, ...]:
        found, needs = ctx.found, ctx.needs_input_grad[2:]
        if torch.is_grad_enabled() or not (plain(to_x) and plain(to_y)):
            return None, None, *_differentiable_gradients(ctx, (to_x, to_y), needs)
        first, second = arrays(to_x, to_y)
        with np.errstate(all="ignore"):
            dx, dy = found.factors.solve_active(found.active, first, second, found.refinements)
        at_upper = found.y > 0
        to_q = torch.from_numpy(-dx)
        to_lower = torch.from_numpy(np.where(at_upper, 0.0, dy)) if needs[1] else None
        to_upper = torch.from_numpy(np.where(at_upper, dy, 0.0)) if needs[2] else None
        to_P = to_A = None
        if needs[3]:
            to_P = to_q.T @ torch.from_numpy(found.x)
            to_P = (to_P + to_P.T) / 2
        if needs[4]:
            x, y, to_bounds = map(torch.from_numpy, (found.x, found.y, dy))
            to_A = y.T @ to_q - to_bounds.T @ x
        return None, None, to_q, to_lower, to_upper, to_P, to_A


def _differentiable_gradients(ctx: Any, given: Pair, needs: tuple[bool, ...]) -> list[Matrix]:
    """Second derivatives come from the general solve, which starts there."""
    creates_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Each gets a node of its own, since one may be another, or be computed from it.
        pairs = zip(ctx.saved_tensors, needs, strict=True)
        q, lower, upper, P, A = inputs = [t.view_as(t) if need else t for t, need in pairs]
        start = torch.from_numpy(ctx.found.x), torch.from_numpy(ctx.found.y)
        result = _afresh(ctx.layer, Call(P, q, A, lower, upper, *start))
    wanted = [t for t, need in zip(inputs, needs, strict=True) if need]
    found = iter(
        torch.autograd.grad(
            (result.x, result.dual), wanted, given, create_graph=creates_graph, allow_unused=True
        )
    )
    return [next(found) if need else None for need in needs]
