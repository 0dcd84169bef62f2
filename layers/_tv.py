"""Unrolled total-variation reconstruction."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchpd._backends.denoising import Denoiser
from torchpd._backends.selection import IMAGE_BACKENDS, check_fit, denoiser_for
from torchpd._core.batch import Pair, Scalar, constant, finite_part, flat
from torchpd._core.checks import check_choice, check_sign
from torchpd._core.tracing import cheap_to_read, without_autocast
from torchpd._engine.instance import Instance
from torchpd._engine.method_plan import MethodPlan
from torchpd._engine.stepping import Iterate
from torchpd._result import Result
from torchpd._solve import UNROLLED
from torchpd.layers._measurements import Measurements
from torchpd.layers._regulariser import OPERATOR_BOOST, Regulariser
from torchpd.layers._tv_model import TVModel
from torchpd.methods._base import Method
from torchpd.methods._gafba import is_gafba
from torchpd.methods._steps import positive_norm
from torchpd.operators._differences import Gradient, as_spacing

DENOISING_BALANCE = 0.3  # τ ≈ 0.1
SMALL_WEIGHT = 0.005  # for an operator of norm 1 and an image of peak 1
WEIGHT_RANGE = 20.0  # a learned weight stays within e^±20 of its first value


class _Constants(NamedTuple):
    L: Tensor
    Lf: Tensor
    Ll: Tensor


class TVLayer(Regulariser):
    """`iterations` steps on `½‖operator(x) − y‖² + Σ weight·|∇x|`, for `x` of `(B, C, *space)`.

    `weight` is a number, `(B,)`, a map that broadcasts against `x`, or for anisotropic TV one for
    each direction `(B, C, D, *space)`. The layer learns it as a factor on the value given here;
    with `weight=None` it has none, and each call brings one. The steps are learned too.

    `*space` is one to four axes, so `(C, H, W)` is a batch of signals. `spacing` gives a voxel's
    length along each, which divides its differences. With a `time_weight`, the first axis is time,
    and the penalty is `weight·|∇x| + time_weight·|∂ₜx|` with `∇` in space alone; it is given and
    learned as `weight` is.

    `coupled` takes one norm over all channels. `huber=δ` rounds `|·|` off below `δ`. `tgv=r` is
    second-order TGV, whose second term has weight `r·weight`. `data` is "l2", "l1" or "poisson",
    and `bounds=(lower, upper)` a box. `backend` is "auto", "eager", "compile", "fused" or
    "triton"; the other options are `UnrolledLayer`'s.
    """

    initial_weight: Tensor | None
    log_gain: Tensor
    log_time_gain: Tensor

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
        spacing: Sequence[float] | None = None,
        time_weight: Scalar | None = None,
    ) -> None:
        check_choice("backend", backend, IMAGE_BACKENDS)
        check_choice("backward", backward, UNROLLED)
        super().__init__(method, iterations, per_iteration, backward, backend, DENOISING_BALANCE)
        lengths = as_spacing(spacing)
        self._model = TVModel(bool(isotropic), bool(coupled), huber, tgv, data, bounds, lengths)
        self._learn("weight", "log_gain", weight)
        self._learn("time_weight", "log_time_gain", time_weight)

    @property
    def weight(self) -> Tensor:
        """The learned weight."""
        if self.initial_weight is None:
            raise ValueError("this TVLayer has no weight of its own, so the call needs weight=...")
        return _grown(self.initial_weight, self.log_gain)

    @property
    def time_weight(self) -> Tensor | None:
        """The learned weight in time, if the layer has one."""
        initial = self._buffers.get("initial_time_weight")  # older pickles lack it
        return None if initial is None else _grown(initial, self.log_time_gain)

    def forward(
        self,
        y: Tensor,
        operator: Any = None,
        weight: Scalar | None = None,
        *,
        iterations: int | None = None,
        x0: Tensor | None = None,
        time_weight: Scalar | None = None,
    ) -> Tensor:
        """The reconstruction, started from `x0` or else from the back-projection of `y`, which
        for CT is filtered. With an operator that gives several tensors, `y` is as many."""
        with without_autocast(y):
            return self.reconstructed(
                *self._inputs(y, operator, weight, time_weight, x0), iterations
            )

    def solve(
        self,
        y: Tensor,
        operator: Any = None,
        weight: Scalar | None = None,
        *,
        iterations: int | None = None,
        x0: Tensor | None = None,
        time_weight: Scalar | None = None,
    ) -> Result:
        """The same call, with the dual, the status and the residual."""
        with without_autocast(y):
            return self.solved(*self._inputs(y, operator, weight, time_weight, x0), iterations)

    def responses(self, images: Tensor) -> tuple[Tensor, float]:
        return self._model.gradient(images)(images).flatten(1, 2), self._model.unit_length

    def shaped(self, maps: Tensor, channels: int) -> Tensor:
        return maps.unflatten(1, (channels, maps.shape[1] // channels))

    def planned(self, given: Measurements, weight: Tensor) -> tuple[Instance, MethodPlan]:
        """The problem and its steps, for a `weight` that broadcasts as the call's does."""
        model, is_plain = self._model, given.operator is None and self._model.data == "l2"
        stated = model.problem(given.y, given.operator, weight, given.start, self._gain(given))
        instance = Instance(*stated)
        instance.terms = instance.terms._replace(g=given.informed(instance.terms.g))
        unit = self._step_unit(given, weight) if self.steps.unit_free and not is_plain else 1.0
        return instance, self._plan(instance, unit, 0.0 if is_plain else OPERATOR_BOOST)

    def reconstructed(self, given: Measurements, weight: Tensor, iterations: int | None) -> Tensor:
        """`forward` on checked measurements: the images `(B, C, *space)`."""
        if (denoiser := self._denoiser(given, weight)) is None:
            return super().reconstructed(given, weight, iterations)
        return given.finished(self._denoised(denoiser, given, weight, iterations)[0])

    def solved(self, given: Measurements, weight: Tensor, iterations: int | None) -> Result:
        """`solve` on checked measurements, with `x` of `(B, C, *space)`."""
        if (denoiser := self._denoiser(given, weight)) is None:
            return self._model.restated(
                super().solved(given, weight, iterations), self._gain(given)
            )
        instance, plan = self.planned(given, weight)
        x, dual = map(finite_part, self._denoised(denoiser, given, weight, iterations))
        settings = self._options(instance, iterations).settings(instance)
        result = instance.result(plan.measured(Iterate({"x": x, "y": dual}), settings))
        return dataclasses.replace(result, x=given.finished(result.x))

    def _learn(self, name: str, gain: str, weight: Scalar | None) -> None:
        initial = None
        if weight is not None:
            initial = torch.as_tensor(check_sign(name, weight)).detach().clone()
            if not (isinstance(weight, Tensor) and weight.is_floating_point()):
                initial = initial.to(torch.get_default_dtype())
            self.register_parameter(gain, nn.Parameter(torch.zeros_like(initial)))
        self.register_buffer(f"initial_{name}", initial)

    def _inputs(
        self,
        y: Tensor,
        operator: Any,
        weight: Scalar | None,
        time_weight: Scalar | None,
        x0: Tensor | None,
    ) -> tuple[Measurements, Tensor]:
        given = Measurements(y, operator, x0, self.steps.filtered_start)
        weight = self.weight if weight is None else weight
        time_weight = self.time_weight if time_weight is None else time_weight
        return given, self._model.fitted(weight, given.start, time_weight)

    def _step_unit(self, given: Measurements, weight: Tensor) -> Scalar:
        """Of τ, `(B,)`. The curvature of least squares fixes it; the other terms take the peak."""
        peak, is_least_squares = given.peak, self._model.data == "l2"
        unit = torch.ones_like(peak) if is_least_squares else peak
        if given.operator is None:
            return unit
        # Only the weight moves what the operator hides, so a small one needs long steps.
        pull = flat(finite_part(weight)).mean(1) / (given.norm * self._model.unit_length)
        pull = pull / (given.norm * peak) if is_least_squares else pull
        if is_least_squares and cheap_to_read(pull) and (pull > SMALL_WEIGHT).all():
            return 1.0  # one step for all samples is cheaper
        return unit * SMALL_WEIGHT / pull.clamp(SMALL_WEIGHT / 1000, SMALL_WEIGHT)

    def _gain(self, given: Measurements) -> Tensor | None:
        return given.norm if self.steps.unit_free and given.operator is not None else None

    def _denoiser(self, given: Measurements, weight: Tensor) -> Denoiser | None:
        model, objection = self._model, None
        if model.coupled or model.huber or model.tgv or model.data != "l2":
            objection = "it runs plain TV on least squares: no coupled, huber, tgv or data"
        if model.splits_time(weight):
            objection = "it takes a time_weight only with isotropic=False"
        if not is_gafba(self.method):
            objection = "it runs 'gafba' and its special cases"
        check_fit(self.backend, given.y, objection)
        if objection or given.operator is not None or given.has_own_start or not model.is_plain:
            return None
        return denoiser_for(self.backend, given.y)

    def _denoised(
        self, denoiser: Denoiser, given: Measurements, weight: Tensor, iterations: int | None
    ) -> Pair:
        """Without an `Instance`, whose passes over the image would cost as much as the kernels."""
        assert is_gafba(self.method)
        y, zero = given.y, constant(0.0, given.y).reshape(1)
        constants = _Constants(Gradient().norm_bound(y).reshape(1) ** 2, zero, zero)
        table = self.steps(self.method, constants, positive_norm(constants))
        isotropic, count = self._model.isotropic, self._count(iterations)
        return denoiser.unrolled(y, weight, isotropic, self.method, table, count)


def _grown(initial: Tensor, log_gain: Tensor) -> Tensor:
    gain = log_gain.to(torch.promote_types(log_gain.dtype, torch.float32))
    return initial * torch.exp(WEIGHT_RANGE * torch.tanh(gain / WEIGHT_RANGE))
