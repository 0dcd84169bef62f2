"""What a solve returns."""

import warnings
from collections.abc import Collection
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

from torch import Tensor

from torchpd._core.tracing import readable


class Status(IntEnum):
    """How a sample's solve ended: the values in `Result.status` `(B,)`.

    Attributes:
        CONVERGED: Every row and variable meets its optimality condition to the tolerance.
        MAX_ITER: The iterations ran out first.
        INFEASIBLE: A certificate shows that no point meets the constraints.
        UNBOUNDED: A certificate shows that the objective has no lower bound.
        NONFINITE: The sample's data or iterates contain a NaN or an infinity.
    """

    CONVERGED = 0
    MAX_ITER = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    NONFINITE = 4


class ConvergenceWarning(UserWarning):
    """A forward or backward solve stopped short of its tolerance."""


class History(NamedTuple):
    """The residuals of a solve, at each of its stopping tests.

    Args:
        iterations: `(tests,)`: the iteration at which each test ran.
        residuals: `(tests, B)`: each sample's residual there.
    """

    iterations: Tensor
    residuals: Tensor


@dataclass(frozen=True, kw_only=True)
class Result:
    """The solution of a batch of problems, and how each sample's solve ended.

    Args:
        x: The solution, with the shape of the start.
        dual: The dual solution, with the shape of `Kx`.
        status: `(B,)`: a value of `Status`.
        iterations: `(B,)`: how many iterations each sample took.
        residual: `(B,)`: the relative KKT residual.
        steps: "tau", "sigma" and the method's other parameters, as in the last iteration.
        history: The residuals over time, if `history=True` asked for them.
        ergodic: The mean `(x, dual)` over all iterations, if `ergodic=True` asked for it.
    """

    x: Any
    dual: Any
    status: Tensor
    iterations: Tensor
    residual: Tensor
    steps: dict[str, Any] = field(repr=False)
    history: History | None = field(default=None, repr=False)
    ergodic: tuple[Any, Any] | None = field(default=None, repr=False)

    @property
    def converged(self) -> Tensor:
        """Booleans `(B,)`: whether the status is `CONVERGED`."""
        return self.status == int(Status.CONVERGED)


def warn_unless_converged(
    result: Result, solver: str, excused: Collection[Status] = (), names_samples: bool = False
) -> None:
    """For callers that return `x` alone, and would otherwise hide the status."""
    if not readable(result.status):
        return
    codes = result.status.tolist()
    failed = [status for status in Status if status and status in codes and status not in excused]
    if not failed:
        return
    counts = ", ".join(f"{codes.count(status)} {status.name}" for status in failed)
    where = ".solve(...) gives each one's status and residual"
    if names_samples:
        where = f"these are the samples {[i for i, c in enumerate(codes) if c in failed]}"
    warnings.warn(
        f"{solver}: not all of the {len(codes)} samples converged ({counts}); {where}, and a "
        "larger max_iter or tol helps with MAX_ITER",
        ConvergenceWarning,
        stacklevel=2,
    )
