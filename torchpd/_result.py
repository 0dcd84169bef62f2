"""What a solve returns."""

import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpd._core.batch import norm
from torchpd._core.tracing import readable

Bound = Callable[[Tensor], Tensor | None]
ROTATION_ERROR = 8  # assumed: in units of `eps`, the rounding of a change of basis


class Status(IntEnum):
    """How a sample's solve ended: the values in `Result.status` `(B,)`.

    Attributes:
        CONVERGED: Every row and variable meets its optimality condition to the tolerance.
        MAX_ITER: The iterations ran out first.
        INFEASIBLE: A certificate shows that no point meets the constraints.
        UNBOUNDED: A certificate shows that the objective has no lower bound.
        NONFINITE: The sample's data or iterates contain a NaN or an infinity.
        DIVERGED: The iterations ran out after `x` had grown a hundredfold, in a problem with a
            `Denoiser` or another prox of your own.
        TIME_LIMIT: The time ran out first.
    """

    CONVERGED = 0
    MAX_ITER = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    NONFINITE = 4
    DIVERGED = 5
    TIME_LIMIT = 6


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


class _WithBound:
    """The error bound, or what computes it. It is no field, so a copy with another `x` has none."""

    __slots__ = ("_bound",)


@dataclass(frozen=True, kw_only=True)
class Result(_WithBound):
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
    _fallback: Tensor | None = field(default=None, repr=False)

    @property
    def converged(self) -> Tensor:
        """Booleans `(B,)`: whether the status is `CONVERGED`."""
        return self.status == int(Status.CONVERGED)

    @property
    def fallback(self) -> Tensor:
        """Booleans `(B,)`: whether a cone program stalled, and its point came from Clarabel.

        The status, the residual and the gradient are this library's own in either case.
        """
        return torch.zeros_like(self.converged) if self._fallback is None else self._fallback

    @property
    def error_bound(self) -> Tensor:
        """`(B,)`: a proven bound on the Euclidean distance `‖x − x*‖` to the minimiser.

        It comes from the duality gap of a strongly convex problem, holds after any number of
        iterations, and is `inf` where none is known. It is computed when first read, so read it
        before the problem's tensors change. It has no gradient.
        """
        bound = self._stored_bound()
        if isinstance(bound, Tensor):
            return bound
        wanted = (self.status <= int(Status.MAX_ITER)) | (self.status == int(Status.TIME_LIMIT))
        found = None if bound is None else bound(wanted)
        unknown = torch.full_like(self.residual, torch.inf)
        if found is None:
            return unknown
        found = found.to(unknown).nextafter(unknown)  # rounded up
        self._set_bound(found := found.where(wanted & ~found.isnan(), unknown))
        return found

    def __getstate__(self) -> dict[str, Any]:
        """A problem may not pickle, so the bound goes as its value."""
        with warnings.catch_warnings(action="ignore"):  # nobody has asked for the bound
            bound = None if self._stored_bound() is None else self.error_bound
        return vars(self) | {"_bound": bound}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            object.__setattr__(self, name, value)

    def _restated(self, **changes: Any) -> "Result":
        """With `changes`, and the same bound. A new `x` is the old one, rounded or rotated."""
        result, bound = replace(self, **changes), self._stored_bound()
        if bound is None:
            return result
        x, device = result.x, self.status.device
        is_moved = x is not self.x and isinstance(x, Tensor)

        def restated(wanted: Tensor) -> Tensor | None:
            found = bound if isinstance(bound, Tensor) else bound(wanted.to(device))
            if found is None or not is_moved:
                return found
            single = torch.promote_types(x.dtype, torch.float32)
            error = max(torch.finfo(x.dtype).eps, ROTATION_ERROR * torch.finfo(single).eps)
            return found + error * norm(x.detach().to(single).reshape(len(found), -1)).to(found)

        return result._set_bound(restated)

    def _stored_bound(self) -> Bound | Tensor | None:
        return None if torch.compiler.is_compiling() else getattr(self, "_bound", None)

    def _set_bound(self, bound: Bound | Tensor) -> "Result":
        object.__setattr__(self, "_bound", bound)
        return self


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
