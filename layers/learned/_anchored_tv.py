"""The convex problem that ends a staged model."""

from typing import NamedTuple

from torch import Tensor

from torchpd._engine.instance import Instance
from torchpd._engine.method_plan import MethodPlan
from torchpd._problem import Problem
from torchpd._result import Result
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

    def image(self, given: Measurements, prior: Prior, iterations: int | None = None) -> Tensor:
        if prior.fidelity is None:
            planes = self._reconstructed(_denoising(prior), prior.weight, iterations)
        else:
            planes = self._unrolled(*self._with_data(given, prior, prior.fidelity), iterations)
        return given.finished(prior.basis(planes))

    def result(self, given: Measurements, prior: Prior, iterations: int | None) -> Result:
        if prior.fidelity is None:
            result = self._result(_denoising(prior), prior.weight, iterations)
        else:
            result = self._solved(*self._with_data(given, prior, prior.fidelity), iterations)
        return result._restated(x=given.finished(prior.basis(result.x)))

    def stated(self, given: Measurements, prior: Prior) -> tuple[Instance, MethodPlan]:
        if prior.fidelity is None:
            return self._planned(_denoising(prior), prior.weight)
        return self._with_data(given, prior, prior.fidelity)

    def _with_data(
        self, given: Measurements, prior: Prior, fidelity: Tensor
    ) -> tuple[Instance, MethodPlan]:
        assert given.operator is not None
        fit = SquaredL2(given.y, fidelity, given.operator @ prior.basis)
        penalty = self._model._penalty(prior.weight)
        problem = Problem(f=fit, g=SquaredL2(prior.anchor), h=penalty, K=Gradient())
        instance = Instance(problem, prior.anchor)
        return instance, self._plan(instance, 1.0)


def _denoising(prior: Prior) -> Measurements:
    return Measurements(prior.anchor, None, None)
