"""The KKT residual and the certificates of infeasibility and unboundedness, for any method."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._batch import dot, norm, per_sample, ratio
from torchpd._loop import Steps
from torchpd._problem import BoundProblem

# Where Kx vanishes at the solution, its residual is measured against this part of ‖K‖‖x‖.
CANCELLATION = 0.1


class Residuals(NamedTuple):
    """The norms `(B,)` of the two optimality conditions, and of the terms in each."""

    primal: Tensor
    dual: Tensor
    primal_scale: Tensor
    dual_scale: Tensor

    def relative(self, primal_floor: Tensor, dual_floor: Tensor) -> tuple[Tensor, Tensor]:
        return (
            ratio(self.primal, torch.maximum(self.primal_scale, primal_floor)),
            ratio(self.dual, torch.maximum(self.dual_scale, dual_floor)),
        )


def residuals(
    problem: BoundProblem, x: Tensor, y: Tensor, steps: Steps, slope_at_origin: Tensor
) -> Residuals:
    """`‖Kx − ∇l*(y) − z‖` and `‖∇f(x) + u + K*y‖`, with `u ∈ ∂g` and `z ∈ ∂h*`.

    A prox step from `(x, y)` supplies the subgradients, and both are measured where it lands.
    So they vanish only at a solution, however small the steps are.
    """
    tau, sigma = per_sample(steps["tau"], x), per_sample(steps["sigma"], y)
    v = x - tau * problem.descent(x, problem.K.adjoint(y))
    x = problem.g.prox(v, tau)
    image = problem.K(x)
    w = y + sigma * problem.ascent(y, image)
    y = problem.h.prox_conjugate(w, sigma)
    u, z, pull = (v - x) / tau, (w - y) / sigma, problem.K.adjoint(y)
    descent, size = problem.descent(x, pull), norm(x)
    primal_terms = [norm(image), norm(z), CANCELLATION * problem.L.sqrt() * size]
    dual_terms = [norm(u), norm(pull), problem.convexity * size]
    if problem.f is not None:
        dual_terms += [norm(descent - pull), slope_at_origin]
    return Residuals(
        norm(problem.ascent(y, image) - z),
        norm(descent + u),
        functools.reduce(torch.maximum, primal_terms),
        functools.reduce(torch.maximum, dual_terms),
    )


def slope_at_origin(problem: BoundProblem, x: Tensor) -> Tensor:
    """`‖∇f(0)‖`: the scale of a gradient whose terms cancel at the solution."""
    origin = torch.zeros_like(x)
    return norm(problem.descent(origin, origin)).nan_to_num(0.0, 0.0)


def least_violation(problem: BoundProblem, x: Tensor) -> tuple[Tensor, Tensor]:
    """The distance from `Kx` to the domain of `h`, and its slope at `x` (between 0 and 1).

    With zero slope `x` minimises that distance over the domain of `g`, so a positive distance
    proves the problem infeasible.
    """
    image = problem.K(x)
    gap = image - problem.h._onto_domain(image)
    L = per_sample(problem.L, x)
    gradient = problem.K.adjoint(gap)
    trial = x - ratio(gradient, L)
    projected = gradient + L * (trial - problem.g._onto_domain(trial))
    distance = norm(gap) if problem.l is None else torch.zeros_like(norm(gap))
    return distance, ratio(norm(projected), problem.L.sqrt() * distance)


def descent_at_infinity(
    problem: BoundProblem, direction: Tensor, y: Tensor, steps: Steps
) -> tuple[Tensor, Tensor]:
    """The downhill slope very far along `direction`, and the relative primal residual there.

    A positive slope with no residual means that the objective has no lower bound.
    """
    distance = torch.finfo(problem.L.dtype).max ** 0.4
    stretch = distance / norm(direction)
    far = per_sample(stretch, direction) * direction
    steps = {"tau": steps["tau"] * stretch, "sigma": steps["sigma"] / stretch}
    tau = per_sample(steps["tau"], far)
    moved = problem.g.prox(far - tau * problem.descent(far, problem.K.adjoint(y)), tau) - far
    found = residuals(problem, far, y, steps, torch.zeros_like(stretch))
    return dot(moved / tau, far / distance), ratio(found.primal, found.primal_scale)
