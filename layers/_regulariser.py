"""What `LearnedTV` needs of the layer that it hands its weights to."""

import dataclasses
import math

from torch import Tensor

from torchpd._backends.selection import backend_for
from torchpd._core.batch import Scalar
from torchpd._engine.instance import Instance
from torchpd._engine.method_plan import MethodPlan
from torchpd._engine.stepping import Backend
from torchpd._result import Result
from torchpd.layers._measurements import Measurements
from torchpd.layers._unrolled import Unrolling

OPERATOR_BOOST = math.log(10)  # what an operator hides is filled in only by long primal steps


class Regulariser(Unrolling):
    """Unrolls `½‖Ax − y‖² + Σ weight·|Dx|` on images, for its own analysis operator `D`."""

    def responses(self, images: Tensor) -> tuple[Tensor, Scalar]:
        """`Dx` as channels `(B, R, H, W)`, and the weights' unit for a noise level of 1."""
        raise NotImplementedError

    def shaped(self, maps: Tensor, channels: int) -> Tensor:
        """Weight maps `(B, R, H, W)` in the shape that `planned` takes."""
        return maps

    def planned(self, given: Measurements, weight: Tensor) -> tuple[Instance, MethodPlan]:
        raise NotImplementedError

    def reconstructed(self, given: Measurements, weight: Tensor, iterations: int | None) -> Tensor:
        x = self._unrolled(*self.planned(given, weight), iterations)
        return given.finished(x[0] if isinstance(x, tuple) else x)

    def solved(self, given: Measurements, weight: Tensor, iterations: int | None) -> Result:
        result = self._solved(*self.planned(given, weight), iterations)
        x = result.x[0] if isinstance(result.x, tuple) else result.x
        return dataclasses.replace(result, x=given.finished(x))

    def _backend(self, x: Tensor) -> Backend:
        return backend_for(self.backend, images=x)
