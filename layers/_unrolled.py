"""Any method as a layer with learnable steps."""

from typing import Any

from torch import Tensor, nn

from torchpd._backends.selection import BACKENDS, backend_for
from torchpd._core.checks import check_choice, check_count, check_sign
from torchpd._core.tracing import without_autocast
from torchpd._engine.instance import Instance
from torchpd._engine.method_plan import MethodPlan, fitted_method
from torchpd._engine.stepping import Backend
from torchpd._engine.units import natural_rate
from torchpd._problem import Problem
from torchpd._result import Result, warn_unless_converged
from torchpd._solve import UNROLLED, Options, drive
from torchpd.layers._steps import LearnedSteps, by_iteration
from torchpd.methods._base import Method
from torchpd.methods._gafba import PDHG
from torchpd.methods._registry import as_method
from torchpd.methods._steps import positive_norm


class Unrolling(nn.Module):
    """What the layers that unroll a method share."""

    def __init__(
        self,
        method: str | Method,
        iterations: int,
        per_iteration: bool,
        backward: str,
        backend: str,
        balance: float,
    ) -> None:
        super().__init__()
        self.method, self.iterations = as_method(method), check_count("iterations", iterations)
        self.backward, self.backend = backward, backend
        check_sign("balance", balance, positive=True)
        # Whatever "auto" picks has the parameters of PDHG.
        self.steps = LearnedSteps(self.method or PDHG(), iterations, per_iteration, balance)

    def extra_repr(self) -> str:
        return f"method={self.method or 'auto'}, iterations={self.iterations}"

    def _count(self, iterations: int | None) -> int:
        return self.iterations if iterations is None else check_count("iterations", iterations)

    def _backend(self, x: Tensor) -> Backend:
        return backend_for(self.backend)

    def _plan(
        self, instance: Instance, unit: Tensor | float | None = None, boost: float = 0.0
    ) -> MethodPlan:
        """τ is measured in `unit/‖K‖`, or without a `unit` in what the problem's data give."""
        from_data = unit is None and self.steps.unit_free
        method, problem, _ = fitted_method(instance, self.method, evens=from_data)
        start = instance.x, instance.y
        if from_data:
            rate = natural_rate(problem, *start)
        else:
            rate = positive_norm(problem) / (1.0 if unit is None else unit)
        return MethodPlan(
            method, problem, start, by_iteration(self.steps(method, problem, rate, boost))
        )

    def _options(self, instance: Instance, iterations: int | None, tol: float = 0.0) -> Options:
        return Options(tol, self._count(iterations), self.backward, self._backend(instance.x))

    def _unrolled(self, instance: Instance, plan: MethodPlan, iterations: int | None) -> Any:
        """`x` alone, which spares the residual."""
        return instance.primal(
            plan.unrolled(self._options(instance, iterations).settings(instance)).point[0]
        )

    def _solved(
        self, instance: Instance, plan: MethodPlan, iterations: int | None, tol: float = 0.0
    ) -> Result:
        return drive(instance, plan, self._options(instance, iterations, tol))


class UnrolledLayer(Unrolling):
    """`iterations` steps of `method`, with all its parameters learnable inside its region.

    A call takes a `Problem` and a start `x0` `(B, ...)`, or a tuple of such blocks, and gives an
    `x` of that shape for `min f(x) + g(x) + (h □ l)(Kx)`.

    With `per_iteration`, each iteration learns its own steps, up to a fixed tail. τ starts near
    `balance` times the unit that the problem's data give it. `backward` is "unroll" or
    "checkpoint", and `backend` "eager" or "compile".

    With `tol`, the last step runs on until each sample converges, for at most `max_iter`
    iterations, and `backward` may also be "implicit" (then the default) or "one-step". A solution
    does not depend on the steps, so those two give the steps no gradient.
    """

    def __init__(
        self,
        iterations: int,
        method: str | Method = "auto",
        *,
        per_iteration: bool = False,
        backward: str | None = None,
        backend: str = "auto",
        balance: float = 1.0,
        tol: float | None = None,
        max_iter: int = 10_000,
    ) -> None:
        backward = backward or ("implicit" if tol else "unroll")
        check_choice("backend", backend, BACKENDS)
        Options(tol, max_iter, backward)
        if not tol and backward not in UNROLLED:
            raise ValueError(f"backward={backward!r} differentiates a solution, so it needs a tol")
        super().__init__(method, iterations, per_iteration, backward, backend, balance)
        self.tol, self.max_iter = tol, max_iter

    def forward(
        self, problem: Problem, x0: Any, dual0: Any = None, *, iterations: int | None = None
    ) -> Any:
        """The answer, shaped like `x0`. `iterations` replaces the layer's, or its `max_iter`."""
        if self.tol:
            result = self.solve(problem, x0, dual0, iterations=iterations)
            warn_unless_converged(result, type(self).__name__)
            return result.x
        with without_autocast(x0):
            instance = Instance(problem, x0, dual0)
            return self._unrolled(instance, self._plan(instance), iterations)

    def solve(
        self, problem: Problem, x0: Any, dual0: Any = None, *, iterations: int | None = None
    ) -> Result:
        """The same call, with the dual, the status and the residual."""
        if self.tol and iterations is None:
            iterations = self.max_iter
        with without_autocast(x0):
            instance = Instance(problem, x0, dual0)
            return self._solved(instance, self._plan(instance), iterations, self.tol or 0.0)


class GAFBALayer(UnrolledLayer):
    """Unrolled G-AFBA with learnable τ, σ, α and μ, from a `Problem` and `x0` `(B, ...)` to `x`.

    The options are `UnrolledLayer`'s.
    """

    def __init__(self, iterations: int, **options: Any) -> None:
        super().__init__(iterations, "gafba", **options)


class PAPCLayer(UnrolledLayer):
    """Unrolled PAPC with learnable τ and σ, from a `Problem` and `x0` `(B, ...)` to `x`.

    The options are `UnrolledLayer`'s.
    """

    def __init__(self, iterations: int, **options: Any) -> None:
        super().__init__(iterations, "papc", **options)
