"""Any method as a layer with learnable steps."""

import dataclasses
from typing import Any

from torch import Tensor, nn

from torchpd._backends.selection import BACKENDS, backend_for
from torchpd._core.checks import check_choice, check_count, check_sign
from torchpd._core.ranks import ranks_of
from torchpd._core.tracing import without_autocast
from torchpd._engine.instance import Instance
from torchpd._engine.method_plan import MethodPlan, fitted_method
from torchpd._engine.preconditioning import METRICS, Preconditioned, preconditioning
from torchpd._engine.sharding import check_shared
from torchpd._engine.stepping import Backend
from torchpd._engine.units import natural_rate
from torchpd._problem import Problem
from torchpd._result import Result, warn_unless_converged
from torchpd._solve import UNROLLED, Options, drive
from torchpd.layers._steps import LearnedSteps
from torchpd.layers._updates import Updating, check_update
from torchpd.methods._base import Method
from torchpd.methods._gafba import PDHG
from torchpd.methods._held import hold
from torchpd.methods._registry import as_method
from torchpd.methods._steps import positive_norm


class Unrolling(nn.Module):
    """What the layers that unroll a method share."""

    _hides_blocks = False  # whether users see only the first block of its variable

    def __init__(
        self,
        method: str | Method,
        iterations: int,
        per_iteration: bool,
        backward: str,
        backend: str,
        balance: float,
        metric: str,
        update: nn.Module | None = None,
    ) -> None:
        super().__init__()
        check_choice("metric", metric, METRICS)
        self.method, self.iterations = as_method(method), check_count("iterations", iterations)
        self.backward, self.backend = backward, backend
        check_sign("balance", balance, positive=True)
        # Whatever "auto" picks has the parameters of PDHG.
        self.steps = LearnedSteps(
            self.method or PDHG(), iterations, per_iteration, balance, metric == "auto"
        )
        if update is not None:
            check_update(update)
        self.update = update
        hold(self, self.method)

    @property
    def metric(self) -> str:
        """ "auto", or "identity" if the layer was built so or holds what a release stored."""
        return "auto" if self.steps.has_metric else "identity"

    def extra_repr(self) -> str:
        return f"method={self.method or 'auto'}, iterations={self.iterations}"

    def _count(self, iterations: int | None) -> int:
        return self.iterations if iterations is None else check_count("iterations", iterations)

    def _backend(self, x: Tensor, insists: bool = True) -> Backend:
        return backend_for(self.backend)

    def _plan_in_metric(self, instance: Instance, boost: float = 0.0) -> MethodPlan | None:
        """The plan in a fitted metric, if the layer, its method and the problem admit one."""
        if not self.steps.has_metric:
            return None
        found = preconditioning(instance, self.method, self.steps.tuning(instance.x))
        if found is None:
            return None
        schedule = self.steps(found.method, found.problem, found.rate, boost)
        return MethodPlan(found.method, found.problem, found.start, schedule)

    def _plan(
        self, instance: Instance, unit: Tensor | float | None = None, boost: float = 0.0
    ) -> MethodPlan:
        """τ is measured in `unit/‖K‖`, or without a `unit` in what the problem's data give."""
        from_data = unit is None and self.steps.unit_free
        method, problem, _ = fitted_method(instance, self.method, equilibrates=from_data)
        start = instance.x, instance.y
        if from_data:
            rate = natural_rate(problem, *start)
        else:
            rate = positive_norm(problem) / (1.0 if unit is None else unit)
        return MethodPlan(method, problem, start, self.steps(method, problem, rate, boost))

    def _options(
        self, instance: Instance, plan: MethodPlan, iterations: int | None, records: bool = False
    ) -> Options:
        """For a run of fixed length."""
        if ranks_of(instance.terms) is not None:
            check_shared(instance.terms, list(self.parameters()))
        # In a metric only the operators have kernels, so a backend that was named cannot insist.
        backend = self._backend(plan.start[0], not isinstance(plan.method, Preconditioned))
        count, update = self._count(iterations), self._modules.get("update")
        if update is not None or records:
            head = self.iterations, self._hides_blocks, count * records
            backend = Updating(backend, instance, update, *head)
        return Options(0.0, count, self.backward, backend)

    def _unrolled(self, instance: Instance, plan: MethodPlan, iterations: int | None) -> Any:
        """`x` alone, which spares the residual."""
        settings = self._options(instance, plan, iterations).settings(instance)
        return instance.primal(plan.unrolled(settings).point[0])

    def _iterates(self, instance: Instance, plan: MethodPlan, iterations: int | None) -> list[Any]:
        options = self._options(instance, plan, iterations, records=True)
        plan.unrolled(options.settings(instance))
        assert isinstance(options.backend, Updating)
        return options.backend.iterates

    def _solved(
        self, instance: Instance, plan: MethodPlan, iterations: int | None, tol: float = 0.0
    ) -> Result:
        options = self._options(instance, plan, iterations)
        if not tol or not isinstance(backend := options.backend, Updating):
            return drive(instance, plan, dataclasses.replace(options, tol=tol))
        # The corrected steps come first, and the run to the tolerance starts where they end.
        head = min(self.iterations, options.max_iter - 1)
        if head:
            start = plan.unrolled(dataclasses.replace(options, max_iter=head).settings(instance))
            plan = plan._replace(start=start.point, schedule=plan.schedule[-1:])
        rest = Options(tol, options.max_iter - head, self.backward, backend.backend)
        result = drive(instance, plan, rest)
        return result._restated(iterations=result.iterations + head)


class UnrolledLayer(Unrolling):
    """A fixed number of steps of any method, with its parameters learnable inside its region.

    A call takes a `Problem` and a start `x0` `(B, ...)`, and returns an `x` of the same shape that
    approaches the solution of `min f(x) + g(x) + (h □ l)(Kx)`.

    Args:
        iterations: How many steps a call runs.
        method: A `Method` or its name. "auto" picks one that fits the problem.
        per_iteration: Whether each iteration learns its own steps. The last quarter of the
            iterations, and any beyond, still share one.
        backward: "unroll", or "checkpoint" for less memory. With `tol` it may also be "one-step" or
            "implicit", which is then the default. Those two give the steps no gradient.
        backend: "auto", "eager" for torch operations alone, or "compile" for `torch.compile`.
        balance: The first `τ`, as a multiple of the unit that the problem's data give it.
        tol: If given, the last learned step is repeated until each sample converges to it.
        max_iter: The most iterations to run with `tol`.
        metric: "auto" fits a metric to a problem with a data term through an operator, and learns
            it. "identity" does not.
        update: A network that corrects `x` after each of the layer's `iterations`, and after no
            further one. `update(k, x, change, memory)` returns `(correction, memory)`, where `k`
            counts from 0, `change` is what step `k` added to `x`, and `memory` starts as None.
            Whatever it returns, more iterations converge to the problem's minimiser.

    Example:
        >>> y = torch.rand(2, 1, 8, 8)
        >>> layer = UnrolledLayer(10, "pdhg")
        >>> x = layer(Problem(g=SquaredL2(y), h=L21(0.1), K=Gradient()), y)
        >>> x.square().mean().backward()
        >>> all(parameter.grad is not None for parameter in layer.parameters())
        True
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
        metric: str = "auto",
        update: nn.Module | None = None,
    ) -> None:
        backward = backward or ("implicit" if tol else "unroll")
        check_choice("backend", backend, BACKENDS)
        Options(tol, max_iter, backward)
        if not tol and backward not in UNROLLED:
            raise ValueError(f"backward={backward!r} differentiates a solution, so it needs a tol")
        super().__init__(
            method, iterations, per_iteration, backward, backend, balance, metric, update
        )
        self.tol, self.max_iter = tol, max_iter

    def forward(
        self, problem: Problem, x0: Any, dual0: Any = None, *, iterations: int | None = None
    ) -> Any:
        """The answer, with the shape of `x0`.

        Args:
            problem: The terms to minimise.
            x0: The start, `(B, ...)` or a tuple of such tensors.
            dual0: The dual start, with the shape of `Kx`.
            iterations: Replaces the layer's `iterations` for this call, or with `tol` its
                `max_iter`.
        """
        if self.tol:
            result = self.solve(problem, x0, dual0, iterations=iterations)
            warn_unless_converged(result, type(self).__name__)
            return result.x
        with without_autocast(x0):
            instance = Instance(problem, x0, dual0)
            return self._unrolled(instance, self._best_plan(instance), iterations)

    def solve(
        self, problem: Problem, x0: Any, dual0: Any = None, *, iterations: int | None = None
    ) -> Result:
        """The same call, with the dual, the status and the residual.

        Args:
            problem: As in `forward`.
            x0: As in `forward`.
            dual0: As in `forward`.
            iterations: As in `forward`.
        """
        if self.tol and iterations is None:
            iterations = self.max_iter
        with without_autocast(x0):
            instance = Instance(problem, x0, dual0)
            return self._solved(instance, self._best_plan(instance), iterations, self.tol or 0.0)

    def iterates(
        self, problem: Problem, x0: Any, dual0: Any = None, *, iterations: int | None = None
    ) -> list[Any]:
        """`x` after each iteration, with gradients. A layer with `tol` runs only its `iterations`.

        Args:
            problem: As in `forward`.
            x0: As in `forward`.
            dual0: As in `forward`.
            iterations: Replaces the layer's `iterations` for this call.
        """
        with without_autocast(x0):
            instance = Instance(problem, x0, dual0)
            return self._iterates(instance, self._best_plan(instance), iterations)

    def _best_plan(self, instance: Instance) -> MethodPlan:
        # The metric for vectors moves the data term into the dual. If the data are fitted exactly,
        # that dual is only rounding error, and its relative residual never falls below `tol`.
        may_fit = not (self.tol and instance.x.ndim == 2)
        return (self._plan_in_metric(instance) if may_fit else None) or self._plan(instance)


class GAFBALayer(UnrolledLayer):
    """Unrolled G-AFBA with learnable τ, σ, α and μ, for `min f(x) + g(x) + h(Kx)`.

    A call maps a `Problem` and a start `x0` `(B, ...)` to an `x` of the same shape.

    Args:
        iterations: How many steps a call runs.
        **options: The keyword arguments of `UnrolledLayer`.
    """

    def __init__(self, iterations: int, **options: Any) -> None:
        super().__init__(iterations, "gafba", **options)


class PAPCLayer(UnrolledLayer):
    """Unrolled PAPC with learnable τ and σ, for `min f(x) + (h □ l)(Kx)`.

    A call maps a `Problem` and a start `x0` `(B, ...)` to an `x` of the same shape.

    Args:
        iterations: How many steps a call runs.
        **options: The keyword arguments of `UnrolledLayer`.
    """

    def __init__(self, iterations: int, **options: Any) -> None:
        super().__init__(iterations, "papc", **options)
