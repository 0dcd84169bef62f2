"""Unrolled total-variation reconstruction."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor, nn

from torchpd._batch import Scalar
from torchpd._checks import check_choice, check_sign
from torchpd._context import without_autocast
from torchpd._instance import Instance
from torchpd._result import Result
from torchpd._solve import UNROLLED, measured, result_of
from torchpd._term import finite_part
from torchpd.kernels import _ops
from torchpd.layers import _fused
from torchpd.layers._measurements import Measurements
from torchpd.layers._tv_model import TVModel
from torchpd.layers._unrolled import Unrolling
from torchpd.methods._base import Method
from torchpd.methods._gafba import GAFBA

BACKENDS = ("auto", "eager", "compile", "fused")
DENOISING_BALANCE = 0.3  # τ ≈ 0.1
OPERATOR_BOOST = math.log(10)  # what an operator hides is filled in only by long primal steps
WEIGHT_RANGE = 20.0  # a learned weight stays within e^±20 of its first value


class TVLayer(Unrolling):
    """`iterations` steps on `½‖operator(x) − y‖² + Σ weight·|∇x|`, for `x` of `(B, C, *space)`.

    `weight` is a number, `(B,)`, a map that broadcasts against `x`, or for anisotropic TV one for
    each direction `(B, C, D, *space)`. The layer learns it as a factor on the value given here;
    with `weight=None` it has none, and each call brings one. The steps are learned too.

    `coupled` takes one norm over all channels. `huber=δ` rounds `|·|` off below `δ`. `tgv=r` is
    second-order TGV, whose second term has weight `r·weight`. `data` is "l2", "l1" or "poisson",
    and `bounds=(lower, upper)` a box. `backend` is "auto", "eager", "compile" or "fused"; the
    other options are `UnrolledLayer`'s.
    """

    initial_weight: Tensor | None

    def __init__(
        self,
        iterations: int,
        weight: Scalar | None = 0.1,
        isotropic: bool = True,
        backend: str = "auto",
        *,
        coupled: bool = False,
        huber: float | None = None,
        tgv: float | None = None,
        data: str = "l2",
        bounds: tuple[float | None, float | None] | None = None,
        method: str | Method = "gafba",
        per_iteration: bool = False,
        backward: str = "unroll",
    ) -> None:
        check_choice("backend", backend, BACKENDS)
        check_choice("backward", backward, UNROLLED)
        super().__init__(method, iterations, per_iteration, backward, backend, DENOISING_BALANCE)
        self._model = TVModel(bool(isotropic), bool(coupled), huber, tgv, data, bounds)
        initial = None
        if weight is not None:
            initial = torch.as_tensor(check_sign("weight", weight)).detach().clone()
            initial = initial if initial.is_floating_point() else initial.float()
            self.log_gain = nn.Parameter(torch.zeros_like(initial))
        self.register_buffer("initial_weight", initial)

    @property
    def weight(self) -> Tensor:
        """The learned weight."""
        if self.initial_weight is None:
            raise ValueError("this TVLayer has no weight of its own, so the call needs weight=...")
        gain = self.log_gain.to(torch.promote_types(self.log_gain.dtype, torch.float32))
        return self.initial_weight * torch.exp(WEIGHT_RANGE * torch.tanh(gain / WEIGHT_RANGE))

    def forward(
        self,
        y: Tensor,
        operator: Any = None,
        weight: Scalar | None = None,
        *,
        iterations: int | None = None,
        x0: Tensor | None = None,
    ) -> Tensor:
        """The reconstruction, started from `x0` or else from the back-projection of `y`."""
        with without_autocast(y):
            given, weight = self._inputs(y, operator, weight, x0)
            if self._fuses(given, x0):
                return given.finished(self._denoised(given, weight, iterations)[0])
            x = self._unrolled(self._instance(given, weight), iterations, self._boost(given))
            return given.finished(x[0] if isinstance(x, tuple) else x)

    def solve(
        self,
        y: Tensor,
        operator: Any = None,
        weight: Scalar | None = None,
        *,
        iterations: int | None = None,
        x0: Tensor | None = None,
    ) -> Result:
        with without_autocast(y):
            given, weight = self._inputs(y, operator, weight, x0)
            instance = self._instance(given, weight)
            if self._fuses(given, x0):
                x, dual, steps = self._denoised(given, weight, iterations)
                state, count = (
                    {"x": finite_part(x), "y": finite_part(dual)},
                    self._count(iterations),
                )
                result = result_of(
                    instance, measured(instance.problem, instance.x, state, steps, count)
                )
            else:
                result = self._solved(instance, iterations, self._boost(given))
            x = result.x[0] if isinstance(result.x, tuple) else result.x
            return dataclasses.replace(result, x=given.finished(x))

    def _inputs(
        self, y: Tensor, operator: Any, weight: Scalar | None, x0: Tensor | None
    ) -> tuple[Measurements, Tensor]:
        given = Measurements(y, operator, x0)
        return given, self._model.fitted(self.weight if weight is None else weight, given.start)

    def _instance(self, given: Measurements, weight: Tensor) -> Instance:
        fused = self.backend == "auto"
        return Instance(*self._model.problem(given.y, given.operator, weight, given.start, fused))

    def _boost(self, given: Measurements) -> float:
        return 0.0 if given.operator is None and self._model.data == "l2" else OPERATOR_BOOST

    def _fuses(self, given: Measurements, x0: Tensor | None) -> bool:
        if self.backend not in ("auto", "fused"):
            return False
        objection = _ops.objection(given.y)
        if given.operator is not None or x0 is not None or not self._model.is_plain:
            objection = (
                "it denoises with plain TV: no operator, x0, coupled, huber, tgv, data or bounds"
            )
        if type(self.method).step is not GAFBA.step if self.method else True:
            objection = "it runs 'gafba' and its special cases"
        if objection and self.backend == "fused":
            raise ValueError(f"backend='fused' does not apply: {objection}; 'auto' would fall back")
        return objection is None and _ops.usable(given.y)

    def _denoised(self, given: Measurements, weight: Tensor, iterations: int | None) -> Any:
        assert isinstance(self.method, GAFBA)
        count, isotropic = self._count(iterations), self._model.isotropic
        return _fused.denoise(given.y, weight, isotropic, self.method, self.steps, count)
