"""The convex problem that ends a staged model."""

from typing import NamedTuple

from torch import Tensor

from torchpd._engine.instance import Instance
from torchpd._engine.method_plan import MethodPlan
from torchpd._problem import Problem
from torchpd.functions._quadratic import SquaredL2
from torchpd.layers._measurements import Measurements
from torchpd.layers.learned._basis import Basis
from torchpd.layers.tv._layer import TVLayer
from torchpd.operators._differences import Gradient


class Prior(NamedTuple):
    """`½‖u − anchor‖² + Σ weight·|∇u|` on the planes `u` `(B, P, H, W)` of `basis`.

    `weight` is `(B, P, 2, H, W)`. With a `fidelity` `(B,)`, the problem has the term
    `fidelity/2·‖operator(basis(u)) − y‖²` too.
    """

    basis: Basis
    anchor: Tensor
    weight: Tensor
    fidelity: Tensor | None = None


class AnchoredTV(TVLayer):
    """All iterations share one step, so that training cannot use them to stop early."""

    def __init__(
        self, iterations: int, backend: str, backward: str, isotropic: bool = False
    ) -> None:
        super().__init__(iterations, None, isotropic, backend, backward=backward, metric="identity")

    def stated(self, given: Measurements, prior: Prior) -> tuple[Instance, MethodPlan]:
        """The problem on the prior's planes, and the steps to run on it."""
        if prior.fidelity is None:
            return self._planned(Measurements(prior.anchor, None, None), prior.weight)
        assert given.operator is not None
        fit = SquaredL2(given.y, prior.fidelity, given.operator @ prior.basis)
        penalty = self._model._penalty(prior.weight)
        problem = Problem(f=fit, g=SquaredL2(prior.anchor), h=penalty, K=Gradient())
        instance = Instance(problem, prior.anchor)
        return instance, self._plan(instance, 1.0)
