"""Unrolled total-variation reconstruction."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchpd._backends.selection import IMAGE_BACKENDS
from torchpd._core.batch import (
    Scalar,
    bounded_exp,
    finite_part,
    flat,
    per_sample,
    working_precision,
)
from torchpd._core.checks import check_choice, check_sign
from torchpd._core.tracing import cheap_to_read, without_autocast
from torchpd._engine.instance import Instance
from torchpd._engine.method_plan import MethodPlan
from torchpd._result import Result
from torchpd._solve import UNROLLED
from torchpd.layers._measurements import Measurements
from torchpd.layers._regulariser import OPERATOR_BOOST, Regulariser
from torchpd.layers.tv._model import TVModel, interior_mask
from torchpd.layers.tv._readings import Readings
from torchpd.methods._base import Method
from torchpd.methods._gafba import is_gafba
from torchpd.operators._convolution import Convolution
from torchpd.operators._differences import Gradient, as_spacing
from torchpd.operators._sampling import Mask
from torchpd.operators._sharded import whole_scan

DENOISING_BALANCE = 0.3  # tuned: τ ≈ 0.1
METRIC_BOOST = -math.log(DENOISING_BALANCE)  # derived: in a metric, τ starts at its unit
SMALL_WEIGHT = 0.005  # tuned: steps lengthen below it, for an operator of norm 1 and a peak of 1
WEIGHT_RANGE = 20.0  # derived: a weight stays within e^±20 of its first value, and so finite


class TVLayer(Regulariser):
    """Total-variation reconstruction, unrolled for a fixed number of iterations.

    It minimises `½‖operator(x) − y‖² + Σ weight·|∇x|` over `x` of shape `(B, C, *space)`, and
    learns the weight and the stepsizes. `*space` is one to four axes, so a tensor `(C, H, W)` is
    taken as a batch of signals.

    Args:
        iterations: How many iterations a call runs.
        weight: A number, `(B,)`, or a map that broadcasts against `x`. Anisotropic TV also takes a
            map for each direction, `(B, C, D, *space)`. The layer learns a factor on this value.
            With `None` the layer has no weight, and each call brings one.
        isotropic: Whether `|∇x|` is the Euclidean length of a pixel's differences, rather than
            the sum of their absolute values.
        backend: What runs the iterations: "auto", "eager", "compile", "fused" (CPU kernels) or
            "triton" (GPU kernels).
        coupled: Whether to take one norm over all channels, so that they share their edges.
        huber: A length below which `|·|` is rounded off to a quadratic.
        tgv: For second-order total generalised variation: the weight of its second term, as a
            multiple of `weight`.
        data: The data term: "l2" (least squares), "l1", "poisson" for counts with the mean
            `operator(x)`, or "transmission" for counts with the mean `white·exp(−operator(x))`.
        bounds: `(lower, upper)` for every entry of `x`. Either may be `None`.
        method: The method to unroll, as a name or a `Method`.
        per_iteration: Whether each iteration learns its own steps. The last quarter share theirs.
        backward: "unroll" keeps every iterate for the gradient, and "checkpoint" recomputes most.
        spacing: A voxel's length along each axis of `*space`, which divides its differences.
        time_weight: Makes the first axis of `*space` time, and the penalty
            `weight·|∇x| + time_weight·|∂ₜx|` with `∇` in space alone. It is given and learned as
            `weight` is.
        metric: With an operator, "auto" steps in a metric that is fitted to it and learned, and
            needs far fewer iterations. "identity" takes scalar steps.
        update: A network that corrects the image after each iteration, as in `UnrolledLayer`.

    Example:
        >>> import torch
        >>> from torchpd.layers import TVLayer
        >>> from torchpd.operators import Convolution
        >>> layer, blur = TVLayer(20, weight=0.01), Convolution(torch.ones(3, 3) / 9)
        >>> x = torch.rand(2, 1, 32, 32)
        >>> restored = layer(blur(x), blur)
        >>> restored.shape
        torch.Size([2, 1, 32, 32])
        >>> (restored - x).square().mean().backward()  # reaches the weight and the steps
    """

    initial_weight: Tensor | None
    log_gain: Tensor
    log_time_gain: Tensor
    _hides_blocks = True  # TGV's field of slopes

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
        metric: str = "auto",
        update: nn.Module | None = None,
    ) -> None:
        check_choice("backend", backend, IMAGE_BACKENDS)
        check_choice("backward", backward, UNROLLED)
        super().__init__(
            method, iterations, per_iteration, backward, backend, DENOISING_BALANCE, metric, update
        )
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
        dual0: Any = None,
        data_weight: Scalar | None = None,
        background: Scalar | None = None,
        white: Scalar | None = None,
    ) -> Tensor:
        """The reconstruction, `(B, C, *space)`.

        Args:
            y: The measurements, or a tuple of them if the operator gives several tensors.
            operator: An `Operator`, a linear function or a deepinv physics. `None` denoises.
            weight: Replaces the layer's weight for this call, and may need a gradient.
            iterations: Replaces the layer's number of iterations for this call.
            x0: The first iterate. By default it is the back-projection of `y`, filtered for CT.
            time_weight: Replaces the layer's weight in time for this call.
            dual0: The dual start. An earlier result's `x` and `dual` make a warm start.
            data_weight: A factor on each measurement's part of the data term: a number, `(B,)`, or
                a map that broadcasts against `y`. A zero leaves the measurement out, even a NaN.
            background: What `y` holds besides the signal, such as scatter or a dark field. It is
                given as `data_weight` is.
            white: For "transmission", the counts with nothing in the beam; by default 1. A detector
                whose `white` is not above its `background` is left out.
        """
        with without_autocast(y):
            given, weight = self._inputs(
                y, operator, weight, time_weight, x0, dual0, (data_weight, background, white)
            )
            return self._reconstructed(given, weight, iterations)

    def solve(
        self,
        y: Tensor,
        operator: Any = None,
        weight: Scalar | None = None,
        *,
        iterations: int | None = None,
        x0: Tensor | None = None,
        time_weight: Scalar | None = None,
        dual0: Any = None,
        data_weight: Scalar | None = None,
        background: Scalar | None = None,
        white: Scalar | None = None,
    ) -> Result:
        """The same as calling the layer, but gives a `Result` with the dual, status and residual.

        Args:
            y: The measurements.
            operator: What gave `y` from the image. `None` denoises.
            weight: Replaces the layer's weight for this call.
            iterations: Replaces the layer's number of iterations for this call.
            x0: The first iterate.
            time_weight: Replaces the layer's weight in time for this call.
            dual0: The dual start. An earlier result's `x` and `dual` make a warm start.
            data_weight: As in `forward`.
            background: As in `forward`.
            white: As in `forward`.
        """
        with without_autocast(y):
            given, weight = self._inputs(
                y, operator, weight, time_weight, x0, dual0, (data_weight, background, white)
            )
            return self._result(given, weight, iterations)

    def iterates(
        self,
        y: Tensor,
        operator: Any = None,
        weight: Scalar | None = None,
        *,
        iterations: int | None = None,
        x0: Tensor | None = None,
        time_weight: Scalar | None = None,
        dual0: Any = None,
        data_weight: Scalar | None = None,
        background: Scalar | None = None,
        white: Scalar | None = None,
    ) -> list[Tensor]:
        """The image after each iteration, with gradients. The last is what a call returns.

        Args:
            y: As in `forward`.
            operator: As in `forward`.
            weight: As in `forward`.
            iterations: As in `forward`.
            x0: As in `forward`.
            time_weight: As in `forward`.
            dual0: As in `forward`.
            data_weight: As in `forward`.
            background: As in `forward`.
            white: As in `forward`.
        """
        with without_autocast(y):
            given, weight = self._inputs(
                y, operator, weight, time_weight, x0, dual0, (data_weight, background, white)
            )
            images = self._iterates(*self._planned(given, weight), iterations)
            return [given.finished(x) for x in images]

    def _responses(self, images: Tensor) -> tuple[Tensor, float]:
        return self._model.gradient(images)(images).flatten(1, 2), self._model.unit_length

    def _shaped(self, maps: Tensor, channels: int) -> Tensor:
        return maps.unflatten(1, (channels, maps.shape[1] // channels))

    def _planned(self, given: Measurements, weight: Tensor) -> tuple[Instance, MethodPlan]:
        """The problem and its steps, for a `weight` that broadcasts as the call's does."""
        model, is_plain = self._model, given.operator is None and self._model.data == "l2"
        in_metric = self.steps.has_metric and not self._has_kernel(given)
        start = given.levelled_start() if in_metric else given.start
        readings, gain = self._readings(given), self._gain(given)
        stated = model.problem(readings, given.operator, weight, start, gain)
        # A user's own method may write to its dual start, but G-AFBA does not.
        broadcast_dual = is_plain and is_gafba(self.method)
        instance = Instance(*stated, given.dual_start, broadcast_dual=broadcast_dual)
        if given.dual_start is not None:
            duals = instance.layouts[1]
            dual = model.scaled_dual(duals.unpack(instance.y), gain, readings.unit, -1)
            if isinstance(instance.terms.K, Gradient):
                # Kernels ignore the entries beyond the border, so every backend must.
                dual = dual * interior_mask(start)
            instance.y = duals.pack(dual)
        if in_metric and (plan := self._plan_in_metric(instance, METRIC_BOOST)):
            return instance, plan
        instance.terms = instance.terms._replace(g=given.informed(instance.terms.g))
        unit = self._step_unit(given, weight) if self.steps.unit_free and not is_plain else 1.0
        return instance, self._plan(instance, unit, 0.0 if is_plain else OPERATOR_BOOST)

    def _result(self, given: Measurements, weight: Tensor, iterations: int | None) -> Result:
        result = super()._result(given, weight, iterations)
        return self._model.restated(result, self._gain(given), self._readings(given).unit)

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
        dual0: Any = None,
        instrument: tuple[Scalar | None, ...] = (),
    ) -> tuple[Measurements, Tensor]:
        maps = dict(zip(("data_weight", "background", "white"), instrument, strict=False))
        y, operator, *widened = whole_scan(y, operator, **maps)
        readings = Readings.of(self._model.data, y, *widened)
        linear, known = readings.linearised()
        given = Measurements(linear, operator, x0, self.steps.filtered_start, known)
        given.dual_start = dual0
        weight = self.weight if weight is None else weight
        time_weight = self.time_weight if time_weight is None else time_weight
        fitted = self._model.fitted(weight, given.start, time_weight)
        if readings.unit is None:
            return given, fitted
        given.readings, given.dtype = readings, y.dtype
        return given, fitted / per_sample(readings.unit, fitted)

    def _readings(self, given: Measurements) -> Readings:
        return given.readings or Readings(self._model.data, given.y)

    def _has_kernel(self, given: Measurements) -> bool:
        """Whether kernels run whole scalar steps, so cheaply that a metric would not pay.

        It does not ask whether they are at hand, since a backend must not change the result.
        """
        A, x = given.operator, given.start
        if A is None:
            return True
        is_plain = self._model.is_plain and x.ndim == 4 and not x.is_complex()
        weight = self._readings(given).weight
        is_plain = is_plain and (weight is None or weight.shape[1:].numel() == 1)
        return is_plain and type(A) in (Mask, Convolution) and A.has_resolvent()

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


def _grown(initial: Tensor, log_gain: Tensor) -> Tensor:
    return initial * bounded_exp(working_precision(log_gain), WEIGHT_RANGE)
