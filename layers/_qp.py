"""Quadratic and linear programs as a layer."""

from typing import Any

import torch
from torch import Tensor, nn

from torchpd._batch import Scalar, choose, constant
from torchpd._checks import check_count, check_tensor
from torchpd._context import plain, untraced, without_autocast
from torchpd._implicit import attach
from torchpd._qp.active_set import ActiveSetConditions
from torchpd._qp.program import checked_program
from torchpd._qp.solve import solve_program
from torchpd._result import Result, Status, warn_unless_converged
from torchpd._solve import check_tolerance
from torchpd._term import finite_part
from torchpd._vmap import opaque

DEFAULT_TOLERANCE = 1e-6


class QPLayer(nn.Module):
    """`argmin ½xᵀPx + qᵀx` subject to `lower ≤ Ax ≤ upper`, with gradients to all five.

    `q` is `(B, n)`. `P` `(n, n)` and `A` `(m, n)` are shared, or batched with a leading `B`, and
    dense or sparse; `P=None` is a linear program. Bounds are `(B, m)`, `(m,)`, numbers or None,
    and may be infinite; equal bounds make an equality. `dual` is positive at an upper bound.

    `tol` bounds the relative primal and dual residuals and the duality gap. Infeasible and
    unbounded samples return their last iterate, with zero gradient.
    """

    def __init__(self, tol: float | None = None, max_iter: int = 20_000) -> None:
        super().__init__()
        self.tol = DEFAULT_TOLERANCE if tol is None else float(check_tolerance(tol) or 0)
        self.max_iter = check_count("max_iter", max_iter)

    def extra_repr(self) -> str:
        return f"tol={self.tol}, max_iter={self.max_iter}"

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
        """The solutions `(B, n)`. `x0` and `dual0` from an earlier result are a warm start."""
        result = self.solve(P, q, A, lower, upper, x0=x0, dual0=dual0)
        warn_unless_converged(result, "QPLayer")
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
        with without_autocast(q):
            return untraced(self._solve, (P, q, A, lower, upper), x0, dual0)

    def _solve(self, data: tuple[Any, ...], x0: Tensor | None, dual0: Tensor | None) -> Result:
        program, spoilt, crossed = checked_program(*data)
        start = _start("x0", x0, program.q), _start("dual0", dual0, program.lower)
        # The sizes of the factors depend on the data, so `vmap` could not stack them.
        settings = self.tol, self.max_iter
        answer, factors = opaque(solve_program, program, *start, *settings, plain(program.q))
        # The answer is rounded to the input's precision, and cannot be better than that.
        dtype = data[1].dtype
        residual = answer["residual"].clamp(
            min=torch.finfo(torch.promote_types(dtype, torch.float32)).eps / 2
        )
        status = answer["status"].maximum((residual > self.tol) * int(Status.MAX_ITER))
        status = torch.where(crossed, int(Status.INFEASIBLE), status)
        status = torch.where(spoilt, int(Status.NONFINITE), status)
        conditions = ActiveSetConditions(program, answer | {"status": status}, factors, *settings)
        x, y = (
            choose(~spoilt, choose(conditions.trusted, value, answer[key]), torch.nan).to(dtype)
            for key, value in zip("xy", attach(conditions), strict=True)
        )
        return Result(
            x=x,
            dual=y,
            status=status,
            iterations=answer["iterations"],
            residual=torch.where(spoilt, torch.nan, torch.where(crossed, torch.inf, residual)),
            steps={name: answer[name] for name in ("tau", "sigma")},
        )


def _start(name: str, value: Tensor | None, like: Tensor) -> Tensor:
    if value is None:
        return torch.zeros_like(like)
    check_tensor(name, value, str(tuple(like.shape)), (2,))
    if value.shape != like.shape:
        raise ValueError(f"{name} must have shape {tuple(like.shape)}, got {tuple(value.shape)}")
    return finite_part(constant(value, like))
