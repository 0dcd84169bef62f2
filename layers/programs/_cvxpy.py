"""The engine as a solver for cvxpylayers."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpd._core.devices import has_float64
from torchpd._core.reads import maybe_any
from torchpd._core.tracing import without_autocast
from torchpd._result import warn_unless_converged
from torchpd.functions._combinations import Shifted
from torchpd.functions._cone_product import ProductCone
from torchpd.functions._convexity import check_semidefinite
from torchpd.layers.programs._statement import Choices, Statement
from torchpd.operators._entries import Sparse

try:
    from cvxpylayers.interfaces import SolverInterface
except ImportError as error:
    raise ImportError(
        f"CvxpySolver needs cvxpylayers 1.2 or later ({error}): pip install 'cvxpylayers>=1.2'"
    ) from error


class CvxpySolver(SolverInterface):
    """Solves the problems of a `CvxpyLayer(problem, parameters, variables, solver=CvxpySolver())`.

    CVXPY states them as `min ½xᵀPx + qᵀx` subject to `Ax + b` in a `ProductCone`. A sample that
    does not converge gives a `ConvergenceWarning`, and the others finish. There are no second
    derivatives.

    A call's `solver_args` override the arguments below. Those given to `CvxpyLayer(...)` itself are
    ignored, since cvxpylayers does not pass them on.

    Args:
        tol: The largest relative residual of any row or variable; by default 1e-6.
        max_iter: The most iterations of the forward solve, and of the backward one.
        infeasible: With "last", an infeasible sample returns its last iterate, with zero gradient.
            With "closest", its constraints are moved by the least Euclidean length that makes them
            feasible, and it gets that problem's answer and gradient.
        backend: "auto", or "eager" to do without the CPU kernels, which take some seconds to
            compile at their first use, and without Clarabel for the samples that stall.
        time_limit: Seconds for the forward solve of a batch. The first stopping test after them
            ends it, and the samples that still run are `TIME_LIMIT`.

    Example:
        >>> import cvxpy as cp
        >>> from cvxpylayers.torch import CvxpyLayer
        >>> x, point = cp.Variable(2), cp.Parameter(2)
        >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [cp.norm(x) <= 1])
        >>> layer = CvxpyLayer(problem, [point], [x], solver=CvxpySolver(backend="eager"))
        >>> layer(torch.tensor([3.0, 4.0]))[0].float().round(decimals=3)
        tensor([0.6000, 0.8000])
    """

    canon_solver, supports_quad_obj = "SCS", True
    time_limit: float | None = None  # for the pickles of earlier releases

    def __init__(
        self,
        tol: float | None = None,
        max_iter: int = 20_000,
        infeasible: str = "last",
        backend: str = "auto",
        *,
        time_limit: float | None = None,
    ) -> None:
        choices = Choices(tol, max_iter, infeasible, backend, time_limit).checked()
        self.tol, self.max_iter, self.infeasible, self.backend, self.time_limit = choices
        self._forms: list[_Form] = []  # one for each layer that uses this solver

    def __repr__(self) -> str:
        return f"CvxpySolver({Choices.of(self)})"

    def setup(self, ctx: Any) -> None:
        """Keep a layer's cones and the patterns of its matrices. cvxpylayers calls this.

        Args:
            ctx: The canonical form of the layer's problem.
        """
        self._forms.append(_Form.of(ctx))

    def solve_torch_batch(
        self,
        P: Tensor | None,
        q: Tensor,
        A: Tensor,
        dims: Any,
        solver_args: dict[str, Any],
        needs_grad: bool,
    ) -> tuple[Tensor, Tensor, "_Graph"]:
        """Return `x` `(B, n)`, the dual `(B, m)` and their graph. cvxpylayers calls this.

        Args:
            P: The entries `(B, ·)` of the curvature, or None.
            q: The linear cost and then a constant, `(B, n + 1)`.
            A: The entries `(B, ·)` of `[A, b]`, by columns.
            dims: The sizes of the cones, as `setup` got them.
            solver_args: Options that override this solver's own.
            needs_grad: Whether to keep the graph.
        """
        names = list(Choices._fields)
        if unknown := sorted(set(solver_args) - set(names)):
            raise TypeError(f"CvxpySolver takes the solver_args {names}, got {unknown}")
        choices = Choices.of(self)._replace(**solver_args).checked()
        form = next(form for form in self._forms if form.dims is dims)
        if needs_grad and q._base is not None:
            q._base.register_hook(_refuse_graph)  # `q` is a view of a tensor in the caller's graph
        q, A = (t.detach().requires_grad_(needs_grad) for t in (q, A))
        given = None if P is None else P.detach().requires_grad_(needs_grad), q, A
        with torch.set_grad_enabled(needs_grad), without_autocast(q):
            result = form.statement(*given).solved(choices)
            outputs = result.x.to(q.device), -result.dual.to(q.device)
        warn_unless_converged(result, "CvxpySolver", choices.excused, names_samples=True)
        return outputs[0].detach(), outputs[1].detach(), _Graph(given, outputs)

    def derivative_torch_batch(
        self, dprimal: Tensor, ddual: Tensor, saved_state: "_Graph"
    ) -> tuple[Tensor | None, Tensor, Tensor]:
        """Return the gradients `(B, ·)` of `P`, `q` and `[A, b]`. cvxpylayers calls this.

        Args:
            dprimal: The gradient of `x`.
            ddual: The gradient of the dual.
            saved_state: The graph that `solve_torch_batch` returned.
        """
        given, outputs = saved_state
        inputs = [value for value in given if value is not None]
        gradients = torch.autograd.grad(
            outputs, inputs, (dprimal, ddual), retain_graph=True, materialize_grads=True
        )
        return None if given[0] is None else gradients[0], gradients[-2], gradients[-1]


def _refuse_graph(gradient: Tensor) -> None:
    """cvxpylayers detaches its gradients, so their derivatives would silently be zero."""
    if torch.is_grad_enabled():
        raise RuntimeError(
            "a CvxpyLayer has no second derivatives, so it cannot run backward with "
            "create_graph=True; state the problem for QPLayer or solve, which have them"
        )


class _Graph(NamedTuple):
    given: tuple[Tensor | None, Tensor, Tensor]
    outputs: tuple[Tensor, Tensor]


class _Form(NamedTuple):
    """A layer's cones, and the rows and columns `(2, 1, k)` of the entries that it hands over."""

    dims: Any
    cones: ProductCone
    of_P: Tensor
    of_A: Tensor
    of_b: Tensor
    is_P_fixed: bool

    @classmethod
    def of(cls, ctx: Any) -> "_Form":
        dims, n = ctx.cone_dims, ctx.q.shape[0] - 1
        cones = ProductCone(dims.zero, dims.nonneg, dims.soc, dims.psd, dims.exp, dims.p3d)
        of_P, both = _places(ctx.reduced_P), _places(ctx.reduced_A)
        is_b, maps = both[1, 0] == n, ctx.reduced_P.reduced_mat
        is_P_fixed = maps is None or not maps.tocsc()[:, :-1].nnz
        return cls(dims, cones, of_P, both[:, :, ~is_b], both[0, 0, is_b], is_P_fixed)

    def statement(self, P: Tensor | None, q: Tensor, A: Tensor) -> Statement:
        dtype, device = q.dtype, q.device if has_float64(q.device) else torch.device("cpu")
        q, A = (t.to(device).double().contiguous() for t in (q, A))
        m, n, count = len(self.cones._layout.order), q.shape[1] - 1, self.of_A.shape[2]
        apex = A.new_zeros(len(A), m).index_copy(1, self.of_b.to(device), -A[:, count:])
        curvature = None if P is None else _matrix(self.of_P, P.to(q), (n, n)).symmetric()
        if curvature is not None and not self.is_P_fixed:
            with torch.no_grad():
                check_semidefinite(curvature.shared(), torch.promote_types(dtype, torch.float32))
        K = _matrix(self.of_A, A[:, :count], (m, n))
        if maybe_any(is_free := apex.isneginf()):
            # An inequality with an infinite bound becomes `0 ≥ 0`.
            rows = torch.arange(m, device=device) - self.cones.zero
            is_free = is_free & (rows >= 0) & (rows < self.cones.nonnegative)
            K, apex = K.scaled(~is_free, q.new_ones(1, n)), apex.masked_fill(is_free, 0)
        return Statement(curvature, q[:, :n], K, Shifted(self.cones.fitted_to(apex), apex), dtype)


def _matrix(places: Tensor, values: Tensor, shape: tuple[int, int]) -> Sparse:
    rows, columns = places.to(values.device)
    return Sparse(rows, columns, values, shape)


def _places(matrix: Any) -> Tensor:
    """From CVXPY's compressed columns."""
    rows, starts, _ = matrix.problem_data_index or ((), (0,), None)
    columns = np.arange(len(starts) - 1).repeat(np.diff(starts))
    return torch.tensor(np.array([[rows], [columns]], np.int64), device="cpu")
