"""The optimality conditions of a general problem. They do not depend on the method."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpd._core.batch import Pair, choose, per_sample
from torchpd._core.linalg import least_squares
from torchpd._core.tracing import transformed
from torchpd._engine.autodiff.implicit import Conditions
from torchpd._engine.loop import Answer
from torchpd._engine.packing import Layout
from torchpd._problem import Terms


class SaddlePoint(Conditions):
    """`x = prox_τg(x − τ(∇f(x) + K*y))` and `y = prox_σh*(y + σ(Kx − ∇l*(y)))`."""

    def __init__(self, problem: Terms, answer: Answer, tol: float, max_iter: int) -> None:
        super().__init__(answer, tol, max_iter)
        self.problem = problem
        self.tau, self.sigma = (
            per_sample(choose(self.trusted, answer.steps[name].detach(), 1.0), like)
            for name, like in (("tau", self.x), ("sigma", self.y))
        )

    def primal_map(self, x: Tensor, y: Tensor) -> Tensor:
        p = self.problem
        return p.g.prox(x - self.tau * p.descent(x, p.K.adjoint(y)), self.tau)

    def dual_map(self, x: Tensor, y: Tensor) -> Tensor:
        p = self.problem
        return p.h.prox_conjugate(y + self.sigma * p.ascent(y, p.K(x)), self.sigma)

    def residual(self, x: Tensor, y: Tensor) -> Pair:
        return self.primal_map(x, y) - x, self.dual_map(x, y) - y

    def one_step(self) -> Pair:
        """The solution, with the gradient of one iteration from it.

        The primal update is repeated after the dual one, or `x` would not depend on `h`.
        """
        y = self.dual_map(self.primal_map(self.x, self.y), self.y)
        x = self.primal_map(self.x, y)
        return self.x + (x - x.detach()), self.y + (y - y.detach())

    def solve(self, rhs: Pair, transposed: bool) -> tuple[Pair, Tensor]:
        # In the variables x/√τ and y/√σ the two blocks of the Jacobian weigh the same.
        layout = Layout(rhs)
        ones = [torch.full_like(part, 1 + 1j if part.is_complex() else 1) for part in rhs]
        unit = layout.pack((ones[0] * self.tau.sqrt(), ones[1] * self.sigma.sqrt()))

        def balanced(u: Tensor) -> Tensor:
            return -layout.pack(self.residual(*layout.unpack(point + unit * u))) / unit

        point = layout.pack((self.x, self.y))
        pullback = _pullback(balanced, torch.zeros_like(point))
        pushforward = _pullback(pullback, torch.zeros_like(point))
        maps = (pullback, pushforward) if transposed else (pushforward, pullback)
        unit = unit if transposed else 1 / unit
        v, error = least_squares(*maps, layout.pack(rhs) * unit, self.tol, self.max_iter)
        return layout.unpack(v / unit), error


def _pullback(function: Callable[[Tensor], Tensor], point: Tensor) -> Callable[[Tensor], Tensor]:
    """`v ↦ Jᵀv` for the Jacobian of `function` at `point`."""
    if transformed():
        pullback = torch.func.vjp(function, point)[1]
        return lambda v: pullback(v)[0]
    with torch.enable_grad():
        value = function(point.requires_grad_())

    def apply(v: Tensor) -> Tensor:
        return torch.autograd.grad(
            value, point, v, retain_graph=True, create_graph=torch.is_grad_enabled()
        )[0]

    return apply
