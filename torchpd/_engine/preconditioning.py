"""A method in the metric of a `Splitting`: its own step, in other inner products."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchpd._core.batch import Pair, choose, flat, per_sample
from torchpd._core.tracing import cheap_to_read, plain
from torchpd._core.tree import Node
from torchpd._engine.instance import Instance
from torchpd._engine.lifting import lift
from torchpd._engine.sharding import with_own_duals
from torchpd._engine.splitting import DualTerm, Splitting, Tuning, blocks, splitting
from torchpd._engine.units import natural_rate
from torchpd._problem import BoundProblem, bound
from torchpd.functions._quadratic import SquaredL2
from torchpd.methods._base import Interval, Method, State, Steps
from torchpd.methods._gafba import CondatVu, is_gafba
from torchpd.methods._papc import PAPC
from torchpd.methods._relaxed import Relaxed
from torchpd.operators._symbols import filtered

METRICS = ("auto", "identity")
RELAXATION = 1.85  # tuned: more gains little in the end, and still rings after 20 iterations
LAST_CHANGE = 100  # tuned: the metric must stop changing for the convergence proof to apply
PEAK = 60  # tuned: the iteration at which the dual steps are longest
PDHG_IN_GAFBA = {"alpha": 1.0, "mu": 0.0}


class Preconditioned(Method):
    """`method` on the problem's `splitting`, and relaxed by `rho` where that is proven.

    The state's "x" and "y" are in the problem's own variables, so the engine needs no more.
    """

    def __init__(self, method: Method) -> None:
        self.method, self.relaxes = method, type(method) is CondatVu
        self.name = f"{'relaxed pdhg' if self.relaxes else method.name} in a metric"

    def intervals(self, steps: Mapping[str, Tensor]) -> dict[str, Interval]:
        if self.relaxes:
            return {"rho": Interval(0.0, 2.0, RELAXATION)}
        return self.method.intervals(steps)

    def limit(self, steps: Steps, ell: Tensor) -> Tensor:
        return self.method.limit(steps, ell)

    def init(self, problem: Any, x: Tensor, y: Tensor, steps: Steps) -> State:
        age = x.real.new_zeros(x.shape[0])
        view: Any = _InMetric(problem, age)
        # One dual step brings the duals that the caller cannot give in line with the others.
        duals = _Duals(_dual_start(problem.splitting, x, y, view.weights, steps["sigma"]))
        ahead = x - per_sample(steps["tau"], x) * view.adjoint(duals)
        raised = duals + view(per_sample(steps["sigma"], x) * ahead)
        inner = self.method.init(view, x, view.prox_conjugate(raised, steps["sigma"]), steps)
        return {"x": x, "y": y, "inner": inner, "age": age}

    def _moved(self, problem: Any, state: State, change: Tensor, steps: Steps) -> State:
        view: Any = _InMetric(problem, state["age"])
        inner = self.method._moved(view, state["inner"], change, steps)
        return state | {"x": state["x"] + change, "inner": inner}

    def step(self, problem: Any, state: State, steps: Steps) -> State:
        split, inner, age = problem.splitting, state["inner"], state["age"]
        view: Any = _InMetric(problem, age)
        if self.relaxes:
            x, stated, new = _relaxed_pdhg(view, inner, steps)
        else:
            new = self.method.step(view, inner, steps)
            x, stated = new["x"], new["y"].parts[: split.stated]
        return {
            "x": problem.g.project_domain(x) if problem.has_g else x,
            "y": split.dual.pack(stated) if split.dual.shapes else stated[0],
            "inner": new,
            "age": (age + 1).clamp(max=LAST_CHANGE),
        }


class RelaxedPDHG(Relaxed):
    """For a problem without `f`. Its `rho` is a step, so a layer can learn it."""

    def __init__(self) -> None:
        super().__init__(CondatVu(), RELAXATION)
        self.name = "relaxed pdhg in a metric"

    def intervals(self, steps: Mapping[str, Tensor]) -> dict[str, Interval]:
        return {"rho": Interval(0.0, 2.0, RELAXATION)}

    def _rho(self, steps: Steps, like: Tensor) -> Tensor:
        return per_sample(steps["rho"], like).to(like.dtype)


class Preconditioning(NamedTuple):
    """What a `MethodPlan` needs, and the `rate`, which is the unit of `1/τ`."""

    method: Method
    problem: BoundProblem
    start: Pair
    rate: Tensor


def preconditioning(
    instance: Instance, method: Method | None, tuning: Tuning | None = None
) -> Preconditioning | None:
    """None unless both `method` and the problem admit a fitted metric.

    For vectors, `instance` then moves into that metric.
    """
    inner, stated = _without_primal_terms(method), cast(BoundProblem, instance.terms)
    if inner is None or (method is not None and method.objection(stated) is not None):
        return None
    # G-AFBA with free α and μ is replaced by PDHG, so its result reports the values that give PDHG.
    is_replaced = method is not None and method is not inner and method.intervals({})
    settled = PDHG_IN_GAFBA if is_replaced else {}
    if (problem := lift(instance, tuning)) is not None:
        instance.settled = settled
        inner = RelaxedPDHG() if type(inner) is CondatVu else inner
        start = instance.x, instance.y
        return Preconditioning(inner, problem, start, natural_rate(problem, *start))
    if (split := splitting(instance, tuning)) is None:
        return None
    instance.settled = settled
    if type(inner) is CondatVu:
        split = with_own_duals(split)
    problem = bound(*instance.inputs)
    # Any scale of the metric gives the same iterates. With this one, τ and σ suit the problem as it
    # is stated too, where its residual and its implicit gradient use them.
    L = problem.L + problem.Lf / split.unit
    L = L.where(L > 0, 1)
    problem = problem._replace(splitting=split, L=L, Lf=torch.zeros_like(problem.Lf))
    return Preconditioning(Preconditioned(inner), problem, (instance.x, instance.y), split.unit * L)


def _without_primal_terms(method: Method | None) -> Method | None:
    """What runs for `method` when there is no `f` or `g`.

    PAPC is then PDHG. So is G-AFBA at `α = 1`, which is the member whose relaxation is proven.
    """
    if type(method) is PAPC:
        return CondatVu() if method.primal_metric is None and method.dual_metric is None else None
    if method is None:
        return CondatVu()
    if not is_gafba(method):
        return None
    is_open = method.alpha is None and method.mu is None
    return CondatVu() if is_open or method.alpha == 1 else method


def _relaxed_pdhg(
    view: "_InMetric", state: State, steps: Steps
) -> tuple[Tensor, list[Tensor], State]:
    """PDHG's `x̄` and stated `ȳ`, and the relaxed state, in as few passes as they allow."""
    split, x, rho = view.split, state["x"], steps["rho"]
    x_bar = x - view.adjoint(state["y"], steps["tau"])
    ahead = blocks(split.primal, _towards(x, x_bar, 2.0))
    stated, duals = [], []
    for i, (term, y) in enumerate(zip(split.terms, state["y"].parts, strict=True)):
        step = term.for_dual(steps["sigma"] * view.weights[i], y)
        if i >= split.stated and type(term.function) is SquaredL2:
            duals.append(_relaxed_residual(term, y, ahead, step, rho))
            continue
        stated.append(term.function.prox_conjugate(y.addcmul(step, term(ahead)), step))
        duals.append(_towards(y, stated[-1], per_sample(rho, y)))
    following = {"x": _towards(x, x_bar, per_sample(rho, x)), "y": _Duals(duals)}
    return x_bar, stated[: split.stated], following


def _relaxed_residual(
    term: DualTerm, y: Tensor, ahead: Sequence[Tensor], step: Tensor, rho: Tensor
) -> Tensor:
    """For least squares, the dual step and its relaxation are one move towards the gradient."""
    assert isinstance(term.function, SquaredL2)
    target, weight = term.function._fitted(y)
    residual = term(ahead) - target
    is_tracked = not plain(y) or (torch.is_grad_enabled() and weight.requires_grad)
    gradient = weight * residual if is_tracked else residual.mul_(weight)
    return _towards(y, gradient, term.for_dual(rho, y) * step / (weight + step))


def _towards(old: Tensor, new: Tensor, share: Tensor | float) -> Tensor:
    if not new.is_complex():
        return old.lerp(new, share)
    old, new = (torch.view_as_real(value.resolve_conj()) for value in (old, new))
    share = share[..., None] if isinstance(share, Tensor) else share
    return torch.view_as_complex(old.lerp(new, share))  # complex arithmetic is slower


def _dual_start(
    split: Splitting, x: Tensor, y: Tensor, weights: Sequence[Tensor], sigma: Tensor
) -> list[Tensor]:
    """The stated duals, and for the terms of `f` and `g` those that a solution `(x, y)` implies.

    A start with `y = 0` is no solution, and does better with zeros.
    """
    images, duals = blocks(split.primal, x), list(blocks(split.dual, y))
    is_warm, moved = flat(y != 0).any(1), split.terms[split.stated :]
    if cheap_to_read(y) and not is_warm.any():
        return duals + [torch.zeros_like(term.like(images)) for term in moved]
    for term in moved:
        function = term.function
        found = function.gradient(term(images)) if function.is_smooth() else 0 * term.like(images)
        duals.append(choose(is_warm, found, 0))
    if all(term.function.is_smooth() for term in moved):
        return duals
    forces = split.adjoint(duals)
    for i, term in enumerate(moved, split.stated):
        if not term.function.is_smooth():  # a term of g, on one block
            j = next(j for j, K in enumerate(term.operators) if K is not None)
            step = per_sample(sigma * weights[i], images[j])
            found = term.function.prox_conjugate(step * images[j] - forces[j], step)
            duals[i] = choose(is_warm, found, 0)
    return duals


class _Duals(Node):
    """The dual of each term, with a tensor's arithmetic. Packing them would copy them all."""

    ndim = 1  # so that `per_sample` leaves a step as it is

    def __init__(self, parts: Sequence[Tensor]) -> None:
        self.parts = tuple(parts)

    def __add__(self, other: "_Duals") -> "_Duals":
        return self._with(torch.add, other)

    def __sub__(self, other: "_Duals") -> "_Duals":
        return self._with(torch.sub, other)

    def __rmul__(self, factor: Any) -> "_Duals":
        return _Duals([per_sample(factor, part) * part for part in self.parts])

    def _with(self, combine: Callable[[Tensor, Tensor], Tensor], other: "_Duals") -> "_Duals":
        return _Duals([combine(*pair) for pair in zip(self.parts, other.parts, strict=True)])


class _InMetric:
    """The split problem as a step sees it after `age` iterations. It serves as its own terms.

    With the dual metric `Σ⁻¹` and the primal metric `P`, the operator is `ΣK` and its adjoint
    `P⁻¹K*`. Their product has norm at most `L`.
    """

    f = l = None

    def __init__(self, problem: Any, age: Tensor) -> None:
        self.split: Splitting = problem.splitting
        self.L: Tensor = problem.L
        rise = age.addcmul(age, age, value=-0.5 / PEAK)
        self.weights = [term.step.addcmul(term.growth, rise) for term in self.split.terms]

    @property
    def K(self) -> "_InMetric":
        return self

    g = h = K

    def __call__(self, x: Tensor) -> _Duals:
        images = blocks(self.split.primal, x)
        pairs = zip(self.split.terms, self.weights, strict=True)
        return _Duals([term([per_sample(w, v) * v for v in images]) for term, w in pairs])

    def adjoint(self, y: _Duals, factor: Tensor | None = None) -> Tensor:
        """Times `factor`, which costs no pass here."""
        pulls, gain = [], self.L if factor is None else self.L * factor
        for j, pull in enumerate(self.split.adjoint(y.parts)):
            pairs = zip((term.symbols[j] for term in self.split.terms), self.weights, strict=True)
            first, *rest = ((per_sample(w, pull), S) for S, w in pairs if S is not None)
            metric = first[0] * first[1]
            for weight, symbol in rest:
                metric = metric.addcmul(weight, symbol)
            pulls.append(filtered(pull, per_sample(gain, pull) / metric))
        return self.split.primal.pack(tuple(pulls)) if self.split.primal.shapes else pulls[0]

    def descent(self, x: Tensor, pull: Tensor) -> Tensor:
        return pull

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return v

    def prox_conjugate(self, v: _Duals, step: Tensor) -> _Duals:
        triples = zip(self.split.terms, v.parts, self.weights, strict=True)
        return _Duals(
            [t.function.prox_conjugate(p, t.for_dual(step * w, p)) for t, p, w in triples]
        )
