"""States total variation and its relatives as a `Problem`."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchpd._core.batch import Pair, Scalar, constant, per_sample
from torchpd._core.checks import as_point, as_weight, check_choice, check_sign
from torchpd._core.tree import filled, leaves
from torchpd._problem import Problem
from torchpd._result import Result
from torchpd.functions._base import Function
from torchpd.functions._combinations import Restricted
from torchpd.functions._denoising import SquaredDistance
from torchpd.functions._norms import L1, L21, Huber
from torchpd.functions._quadratic import SquaredL2
from torchpd.functions._sets import Box
from torchpd.layers.tv._readings import DATA_TERMS, Readings
from torchpd.operators._base import Operator
from torchpd.operators._block import Block
from torchpd.operators._differences import Gradient, Spacing, SymmetrisedGradient, as_spacing
from torchpd.operators._sampling import Mask


@dataclass(frozen=True)
class TVModel:
    """The options of `TVLayer` that define its objective."""

    isotropic: bool = True
    coupled: bool = False
    huber: float | None = None
    tgv: float | None = None
    data: str = "l2"
    bounds: tuple[float | None, float | None] | None = None
    spacing: Spacing | None = None

    def __post_init__(self) -> None:
        as_spacing(self.spacing)
        check_choice("data", self.data, DATA_TERMS)
        for name, value in (("huber", self.huber), ("tgv", self.tgv)):
            if value is not None:
                check_sign(name, value, positive=True)
        if self.bounds is not None:
            if not isinstance(self.bounds, tuple | list) or len(self.bounds) != 2:
                raise TypeError(f"bounds must be a pair (lower, upper), got {self.bounds!r}")
            Box(*self.bounds)

    @property
    def is_plain(self) -> bool:
        extras = (self.huber, self.tgv, self.bounds, self.spacing)
        return self.data == "l2" and not self.coupled and all(e is None for e in extras)

    def fitted(self, weight: Scalar, x: Tensor, time_weight: Scalar | None = None) -> Tensor:
        """The weights, shaped to broadcast against the differences `(B, C, D, *space)` of `x`.

        Isotropic TV with a `time_weight` has two in place of `D`: of time, and of all space.
        """
        weight = self._fitted("weight", weight, x, has_directions=time_weight is None)
        if time_weight is None:
            return weight
        if x.ndim < 4 or self.tgv is not None:
            raise ValueError(
                f"time_weight needs frames (B, C, T, *space) and no tgv, got shape {tuple(x.shape)}"
            )
        in_time = self._fitted("time_weight", time_weight, x, has_directions=False)
        in_space = [weight] * (1 if self.isotropic else x.ndim - 3)
        return torch.cat(torch.broadcast_tensors(in_time, *in_space), 2)

    def splits_time(self, weight: Tensor) -> bool:
        """Whether the `fitted` weight makes time and space two terms."""
        return self.isotropic and weight.shape[2] > 1

    def problem(
        self,
        y: Tensor | Readings,
        operator: Operator | None,
        weight: Tensor,
        x: Tensor,
        gain: Tensor | None = None,
    ) -> tuple[Problem, Tensor | Pair]:
        """The problem and its start, which for TGV is a pair: `x` and a field of slopes.

        With the `gain` `(B,)` of the operator, the objective is divided by a power of that, which
        leaves the problem of an operator of norm 1. Lengths are stated in `unit_length`s.
        """
        gain = None if operator is None else gain
        if gain is not None and operator is not None:
            weight = weight / per_sample(self._divisor(gain), weight)
            operator = operator if self.data == "l2" else operator * (1 / gain)
        readings = y if isinstance(y, Readings) else Readings(self.data, y)
        f, g, dual_fit = self._data_terms(readings, operator, gain)
        weight = weight if self.spacing is None else weight / self.unit_length
        D, penalties = self.gradient(x), [self._penalty(weight)]
        rows: list[list[Operator | None]] = [[D]]
        if self.tgv is not None:
            first, second = _tgv_masks(x)
            rows = [[D, Mask(-first)], [None, Mask(second) @ SymmetrisedGradient(D.spacing)]]
            penalties.append(self._penalty(self.tgv / self.unit_length * weight, order=2))
        elif self.splits_time(weight):
            space = Gradient(D.spacing and D.spacing[1:], range(3, x.ndim))
            rows = [[Gradient(D.spacing and D.spacing[:1], 2)], [space]]
            penalties = [self._penalty(part) for part in weight.split(1, 2)]
        if dual_fit is not None:
            rows.append([operator, None][: len(rows[0])])
            penalties.append(dual_fit)
        if self.tgv is not None:
            axes = tuple(range(3, x.ndim + 1))
            mean = D(x).sum(axes, True) / first.sum(axes, True).clamp(min=1)
            problem = Problem(f and (f, None), g and (g, None), tuple(penalties), Block(rows))
            return problem, (x, mean * first)
        if len(penalties) == 1:
            return Problem(f, g, penalties[0], D), x
        return Problem(f, g, tuple(penalties), Block(rows)), x

    @property
    def unit_length(self) -> float:
        """The least spacing. With lengths in this unit, the steps do not depend on their own."""
        return 1.0 if self.spacing is None else min(self.spacing)

    def gradient(self, x: Tensor) -> Gradient:
        """The differences for each `unit_length`."""
        if self.spacing is None:
            return Gradient()
        if len(self.spacing) != x.ndim - 2:
            raise ValueError(
                f"spacing {self.spacing} needs an entry for each axis after the channel, time "
                f"too, but the image has shape {tuple(x.shape)}"
            )
        relative = [length / self.unit_length for length in self.spacing]
        return Gradient(relative if max(relative) > 1 else None)

    def restated(self, result: Result, gain: Tensor | None, unit: Tensor | None) -> Result:
        """The `result` of `problem(..., gain)`, with the dual and steps of the objective as the
        user states it, which is `unit` times as large."""
        if gain is None and unit is None and self.spacing is None:
            return result
        divisor = torch.ones_like(result.residual) if gain is None else self._divisor(gain)
        divisor = divisor if unit is None else divisor * unit
        length = self.unit_length
        tau, sigma = result.steps["tau"] / divisor, result.steps["sigma"] * divisor * length**2
        steps = result.steps | {"tau": tau, "sigma": sigma}
        return result._restated(dual=self.scaled_dual(result.dual, gain, unit), steps=steps)

    def scaled_dual(
        self, dual: Any, gain: Tensor | None, unit: Tensor | None, power: int = 1
    ) -> Any:
        """The dual of `problem(..., gain)` as the user states it; `power=-1` goes back."""
        blocks = [v if unit is None else v * per_sample(unit**power, v) for v in leaves(dual)]
        divisor = constant(1.0, blocks[0]) if gain is None else self._divisor(gain)
        penalties = len(blocks) - (gain is not None and self.data != "l2")
        for k in range(penalties):
            order = 1 if self.tgv is None else k + 1
            factor = (divisor * self.unit_length**order) ** power
            blocks[k] = blocks[k] * per_sample(factor, blocks[k])
        return filled(dual, blocks)

    def _fitted(self, name: str, weight: Scalar, x: Tensor, has_directions: bool) -> Tensor:
        weight = check_sign(name, weight)
        if isinstance(weight, Tensor) and weight.ndim == x.ndim + 1:
            differences = x.unsqueeze(2).expand(*x.shape[:2], x.ndim - 2, *x.shape[2:])
            weight = as_point(name, weight, differences)
            is_allowed = has_directions and not self.isotropic and self.tgv is None
            if weight.shape[2] > 1 and not is_allowed:
                raise ValueError(
                    f"a weight for each direction, shape {tuple(weight.shape)}, needs "
                    "isotropic=False and no tgv or time_weight"
                )
        else:
            weight = as_weight(name, weight, x).unsqueeze(2)
        if self.coupled and weight.shape[1] > 1:
            raise ValueError(f"coupled channels share one weight, got {weight.shape[1]} channels")
        return weight

    def _divisor(self, gain: Tensor) -> Tensor:
        return gain**2 if self.data == "l2" else gain

    def _penalty(self, weight: Tensor, order: int = 1) -> Function:
        axes = (1,) * self.coupled + (2,) * self.isotropic
        if self.huber is not None:
            return Huber(self.huber * self.unit_length**order, weight, axes or None)
        return L21(weight, axes) if axes else L1(weight)

    def _data_terms(
        self, readings: Readings, operator: Operator | None, gain: Tensor | None
    ) -> tuple[Function | None, Function | None, Function | None]:
        """The data term and the box, as `f`, `g` and a part of `h`: a prox where one is cheap."""
        box = None if self.bounds is None else Box(*self.bounds)
        y, weight = readings.values, readings.weight
        if self.data != "l2":
            fit = readings.misfit(gain)
        elif operator is None and weight is None:
            fit = SquaredDistance(y)
        else:
            fidelity = 1.0 if gain is None else per_sample(gain**-2, y)
            fit = SquaredL2(y, fidelity if weight is None else fidelity * weight, operator)
        if operator is None:
            return None, fit if self.bounds is None else Restricted(fit, *self.bounds), None
        if self.data != "l2":
            return None, box, fit
        return (None, fit, None) if box is None and fit.has_prox() else (fit, box, None)


def _tgv_masks(x: Tensor) -> Pair:
    """Masks of TGV's first and second differences that lie wholly in the image.

    The others would compare a slope with the zero beyond the border, and bend a ramp.
    """
    both = interior_mask(x, 1)
    return interior_mask(x), (both.unsqueeze(3) * both.unsqueeze(2)).flatten(2, 3)


def interior_mask(x: Tensor, first: int = 0) -> Tensor:
    """A mask `(1, 1, D, *space)`: along each axis, ones from index `first` to the last but one."""
    masks = []
    for axis, n in enumerate(x.shape[2:], 2):
        line = torch.arange(n, device=x.device).reshape(n, *(1,) * (x.ndim - 1 - axis))
        masks.append(((first <= line) & (line < n - 1)).expand(x.shape[2:]))
    return constant(torch.stack(masks), x)[None, None]
