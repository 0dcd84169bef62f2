"""Quadratic and linear programs as a layer."""

import copy
import warnings
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchpd._core.batch import Scalar, choose, constant, finite_part, or_else, total
from torchpd._core.devices import has_float64, has_sparse
from torchpd._core.memory import has_room, host_memory
from torchpd._core.tracing import cheap_to_read, plain, untraced, without_autocast
from torchpd._core.tree import map_tensors
from torchpd._core.vmap import opaque
from torchpd._engine.programs.program import Bounds
from torchpd._result import Result, Status, warn_unless_converged
from torchpd.functions._convexity import check_semidefinite
from torchpd.layers.programs import _arguments as arguments
from torchpd.layers.programs._arguments import Call, Matrix
from torchpd.layers.programs._prepared import PreparedQP
from torchpd.layers.programs._statement import Choices, Statement
from torchpd.operators._entries import wrapped

# Tuned: any solve holds at least this many copies of the dense matrices, and vectors for a sample.
LEAST_COPIES, LEAST_VECTORS = 5, 20


class QPLayer(nn.Module):
    """`argmin ½xᵀPx + qᵀx` subject to `lower ≤ Ax ≤ upper`, with gradients to all five.

    `P` and `A` are shared by the batch or given for each sample, and are dense or sparse. The solve
    runs in double precision. An unbounded sample returns its last iterate, with zero gradient.

    Args:
        tol: The largest relative residual of any row or variable; by default 1e-6.
        max_iter: The most iterations of the forward solve, and of the backward one.
        infeasible: With "last", an infeasible sample returns its last iterate, with zero gradient.
            With "closest", its constraints are moved by the least Euclidean length that makes them
            feasible, and it gets that problem's answer and gradient.
        backend: "auto", or "eager" to do without the CPU kernels, which take some seconds to
            compile at their first use.
        smoothing: For a linear program, whose solution has no gradient in `q`. In training mode
            the cost gains `smoothing·rms(q)·‖x‖²/2`, so the units of `q` do not matter. Try 1 for
            variables of about 1. After `.eval()` the layer solves the linear program itself.
        time_limit: Seconds for the forward solve of a batch. The first stopping test after them
            ends it, and the samples that still run are `TIME_LIMIT`.

    Example:
        The point nearest to `(2, 0.5)` with `x₁ + x₂ ≤ 1`:

        >>> P, q, A = torch.eye(2), torch.tensor([[-2.0, -0.5]]), torch.ones(1, 2)
        >>> QPLayer()(P, q, A, None, 1.0)
        tensor([[ 1.2500, -0.2500]])
    """

    infeasible, backend = "last", "auto"  # for the pickles of the first release
    smoothing = 0.0  # and of the second
    time_limit: float | None = None

    def __init__(
        self,
        tol: float | None = None,
        max_iter: int = 20_000,
        infeasible: str = "last",
        backend: str = "auto",
        *,
        smoothing: float = 0.0,
        time_limit: float | None = None,
    ) -> None:
        super().__init__()
        self.smoothing = arguments.checked_smoothing(smoothing)
        choices = Choices(tol, max_iter, infeasible, backend, time_limit).checked()
        self.tol, self.max_iter, self.infeasible, self.backend, self.time_limit = choices

    def extra_repr(self) -> str:
        return str(Choices.of(self)) + (f", smoothing={self.smoothing}" if self.smoothing else "")

    def forward(
        self,
        P: Tensor | None,
        q: Tensor,
        A: Tensor | None,
        lower: Scalar | None,
        upper: Scalar | None,
        *,
        x0: Tensor | None = None,
        dual0: Tensor | None = None,
    ) -> Tensor:
        """Return the solutions `(B, n)`, and warn if a sample has not converged.

        Args:
            P: The positive semidefinite curvature, `(n, n)` or `(B, n, n)`, dense or sparse. None
                makes a linear program.
            q: The linear cost, `(B, n)`.
            A: The constraint matrix, `(m, n)` or `(B, m, n)`, dense or sparse; or None.
            lower: The lower bounds on `Ax`: `(B, m)`, `(m,)`, a number or None. They may be `-inf`.
            upper: The upper bounds, likewise. Equal bounds make an equality.
            x0: A warm start `(B, n)`, such as an earlier result's `x`.
            dual0: A warm start `(B, m)` for the dual.
        """
        result = self.solve(P, q, A, lower, upper, x0=x0, dual0=dual0)
        self._warn(result, arguments.absent(P), q)
        return result.x

    def solve(
        self,
        P: Tensor | None,
        q: Tensor,
        A: Tensor | None,
        lower: Scalar | None,
        upper: Scalar | None,
        *,
        x0: Tensor | None = None,
        dual0: Tensor | None = None,
    ) -> Result:
        """The same call, which returns the whole `Result` and does not warn.

        Its `dual` `(B, m)` is positive at an upper bound, and negative at a lower one.

        Args:
            P: The positive semidefinite curvature, `(n, n)` or `(B, n, n)`, dense or sparse. None
                makes a linear program.
            q: The linear cost, `(B, n)`.
            A: The constraint matrix, `(m, n)` or `(B, m, n)`, dense or sparse; or None.
            lower: The lower bounds on `Ax`: `(B, m)`, `(m,)`, a number or None. They may be `-inf`.
            upper: The upper bounds, likewise. Equal bounds make an equality.
            x0: A warm start `(B, n)`, such as an earlier result's `x`.
            dual0: A warm start `(B, m)` for the dual.
        """
        P, A, lower, upper = map(arguments.absent, (P, A, lower, upper))
        return untraced(self._smoothed, self._afresh, Call(P, q, A, lower, upper, x0, dual0))

    def prepare(self, P: Scalar | None, A: Tensor | None) -> PreparedQP:
        """This layer for fixed matrices: a module `qp(q, lower, upper)`, which also has `solve`.

        It keeps its factors from call to call, and renews them when an entry of `P` or `A` has
        changed. Gradients reach both, and an `nn.Parameter` becomes a parameter of the module.

        Args:
            P: The curvature, as in a call; or its diagonal `(n,)`; or a number, for that multiple
                of the identity.
            A: The constraint matrix, as in a call.

        Example:
            >>> project = QPLayer().prepare(1.0, torch.ones(1, 2))
            >>> project(torch.tensor([[-2.0, -0.5]]), None, 1.0)
            tensor([[ 1.2500, -0.2500]])
        """
        return PreparedQP(copy.deepcopy(self), *arguments.fixed_matrices(P, A))

    def _warn(self, result: Result, P: Matrix, q: Tensor) -> None:
        warn_unless_converged(result, "QPLayer", Choices.of(self).excused)
        if P is None and q.requires_grad and torch.is_grad_enabled() and not self.smoothing:
            warnings.warn(
                "QPLayer: the solution of a linear program has zero gradient in its cost q; train "
                "with QPLayer(smoothing=1.0), or pass q.detach() if q needs no gradient from it",
                stacklevel=2,
            )

    def _smoothed(self, solve: Callable[[Call], Result], call: Call) -> Result:
        """`solve`, with the smoothing. Dividing `q` by its size leaves `P` shared."""
        if self.smoothing and call.P is not None:
            raise ValueError(
                "smoothing is for linear programs: pass P=None, or leave smoothing out"
            )
        if not (self.smoothing and self.training):
            return solve(call)
        q, dual0 = call.q, call.dual0
        arguments.check_matrices(None, q, call.A)
        # In two steps, since the squares of the costs as they came may overflow.
        peak = or_else((finite := finite_part(q)).detach().abs().amax(1, keepdim=True), 1)
        size = peak * or_else((finite / peak).square().mean(1, keepdim=True), 1).sqrt()
        if isinstance(dual0, Tensor) and dual0.ndim == 2 and len(size) in (1, len(dual0)):
            dual0 = dual0 / size
        P = arguments.square(q.new_full((), self.smoothing), q)
        result = solve(call._replace(P=P, q=q / size, dual0=dual0))
        return result._restated(dual=result.dual * size)

    def _afresh(self, call: Call) -> Result:
        """The solve needs double precision, and may need sparse tensors. The CPU has both."""
        P, q, A = call[:3]
        arguments.check_matrices(P, q, A)
        is_sparse = any(M is not None and M.layout != torch.strided for M in (P, A))
        with without_autocast(q):
            if has_float64(q.device) and (has_sparse(q.device) or not is_sparse):
                return self._solve(call)
            result = self._solve(map_tensors(Tensor.cpu, call))

        def back(value: Tensor) -> Tensor:
            return (value.to(q.dtype) if value.dtype == torch.float64 else value).to(q.device)

        return result._restated(**map_tensors(back, vars(result)))

    def _solve(self, call: Call) -> Result:
        q, lower, upper = call.vectors()
        P = None if call.P is None else _without_repeats(call.P)
        A = q.new_zeros(0, q.shape[1]) if call.A is None else _without_repeats(call.A)
        _check_room(P, A, len(q))
        start = [None if v is None else finite_part(constant(v, q)) for v in (call.x0, call.dual0)]
        curvature = None if P is None else wrapped(constant(P, q)).symmetric()
        if P is not None:
            opaque(check_semidefinite, curvature, torch.promote_types(P.dtype, torch.float32))

        # The engine needs `lower ≤ upper`. The closest valid bounds are both at their mean.
        crossed = (lower > upper) | lower.isposinf() | upper.isneginf()
        has_crossed = not cheap_to_read(crossed) or bool(crossed.any())
        if has_crossed:
            middle = finite_part((lower + upper) / 2)
            lower, upper = (torch.where(crossed, middle, bound) for bound in (lower, upper))
            crossed = total(crossed) > 0
        if has_crossed and self.infeasible == "last":
            lower, upper = choose(~crossed, lower, -torch.inf), choose(~crossed, upper, torch.inf)
            q = q * ~crossed[:, None]
        K, h = wrapped(constant(A, q)), Bounds(lower, upper)
        result = Statement(curvature, q, K, h, call.q.dtype).solved(Choices.of(self), *start)
        return self._marked(result, crossed) if has_crossed else result

    def _marked(self, result: Result, crossed: Tensor) -> Result:
        """`result`, with the verdict on the samples whose bounds crossed."""
        if self.infeasible == "closest":
            status = torch.where(crossed & result.converged, int(Status.INFEASIBLE), result.status)
            return result._restated(status=status)
        crossed = crossed & (result.status != int(Status.NONFINITE))
        return result._restated(
            x=choose(~crossed, result.x, result.x.detach()),
            status=torch.where(crossed, int(Status.INFEASIBLE), result.status),
            residual=torch.where(crossed, torch.inf, result.residual),
        )


def _without_repeats(matrix: Tensor) -> Tensor:
    """One matrix for a batch that `expand` made, unless each sample's needs a gradient."""
    is_batch = matrix.layout == torch.strided and matrix.ndim == 3
    is_repeated = is_batch and plain(matrix) and matrix.stride(0) == 0
    return matrix[:1] if is_repeated and not matrix.requires_grad else matrix


def _check_room(P: Tensor | None, A: Tensor, batch: int) -> None:
    dense = sum(M.numel() for M in (P, A) if M is not None and M.layout == torch.strided)
    entries = LEAST_COPIES * dense + LEAST_VECTORS * batch * sum(A.shape[-2:])
    if not has_room(entries, A.device):
        raise MemoryError(
            f"QPLayer needs at least {8e-9 * entries:.3g} GB for a batch of {batch} with "
            f"{dense:,} dense matrix entries, and there are {1e-9 * host_memory():.3g} GB; "
            "pass sparse or shared matrices, or a smaller batch"
        )
