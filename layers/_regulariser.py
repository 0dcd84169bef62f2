"""What `LearnedTV` needs of the layer that it hands its weights to."""

import math
from abc import ABC, abstractmethod

from torch import Tensor

from torchpd._backends.selection import backend_for
from torchpd._core.batch import Scalar, as_tuple
from torchpd._engine.instance import Instance
from torchpd._engine.method_plan import MethodPlan
from torchpd._engine.stepping import Backend
from torchpd._result import Result
from torchpd.layers._measurements import Measurements
from torchpd.layers._unrolled import Unrolling

# Tuned: what an operator hides is filled in only by long primal steps, so they start 10× as long.
OPERATOR_BOOST = math.log(10)


class Regulariser(Unrolling, ABC):
    """Unrolls `½‖Ax − y‖² + Σ weight·|Dx|` on images, for its own analysis operator `D`."""

    @abstractmethod
    def _responses(self, images: Tensor) -> tuple[Tensor, Scalar]:
        """`Dx` as channels `(B, R, H, W)`, and the weights' unit for a noise level of 1."""

    def _shaped(self, maps: Tensor, channels: int) -> Tensor:
        """Weight maps `(B, R, H, W)` in the shape that `_planned` takes."""
        return maps

    @abstractmethod
    def _planned(self, given: Measurements, weight: Tensor) -> tuple[Instance, MethodPlan]:
        """The problem for these measurements, and the steps to run on it."""

    def _reconstructed(self, given: Measurements, weight: Tensor, iterations: int | None) -> Tensor:
        x = self._unrolled(*self._planned(given, weight), iterations)
        return given.finished(as_tuple(x)[0])

    def _result(self, given: Measurements, weight: Tensor, iterations: int | None) -> Result:
        result = self._solved(*self._planned(given, weight), iterations)
        return result._restated(x=given.finished(as_tuple(result.x)[0]))

    def _backend(self, x: Tensor, insists: bool = True) -> Backend:
        return backend_for(self.backend, x, insists)
