"""States total variation and its relatives as a `Problem`."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchpd._core.batch import Pair, Scalar, constant, per_sample
from torchpd._core.checks import as_point, as_weight, check_choice, check_sign
from torchpd._core.tree import map_tensors
from torchpd._problem import Problem
from torchpd._result import Result
from torchpd.functions._base import Function
from torchpd.functions._combinations import Restricted, Shifted
from torchpd.functions._losses import Poisson
from torchpd.functions._norms import L1, L21, Huber
from torchpd.functions._quadratic import SquaredL2
from torchpd.functions._sets import Box
from torchpd.operators._base import Operator
from torchpd.operators._block import Block
from torchpd.operators._differences import Gradient, SymmetrisedGradient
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

    def __post_init__(self) -> None:
        check_choice("data", self.data, ("l2", "l1", "poisson"))
        for name, value in (("huber", self.huber), ("tgv", self.tgv)):
            if value is not None:
                check_sign(name, value, positive=True)
        if self.bounds is not None:
            if not isinstance(self.bounds, tuple | list) or len(self.bounds) != 2:
                raise TypeError(f"bounds must be a pair (lower, upper), got {self.bounds!r}")
            Box(*self.bounds)

    @property
    def is_plain(self) -> bool:
        extras = (self.huber, self.tgv, self.bounds)
        return self.data == "l2" and not self.coupled and all(e is None for e in extras)

    def fitted(self, weight: Scalar, x: Tensor) -> Tensor:
        """`weight`, shaped to broadcast against the differences `(B, C, D, *space)` of `x`."""
        weight = check_sign("weight", weight)
        if isinstance(weight, Tensor) and weight.ndim == x.ndim + 1:
            differences = x.unsqueeze(2).expand(*x.shape[:2], x.ndim - 2, *x.shape[2:])
            weight = as_point("weight", weight, differences)
            if weight.shape[2] > 1 and (self.isotropic or self.tgv is not None):
                raise ValueError(
                    f"a weight for each direction, shape {tuple(weight.shape)}, needs "
                    "isotropic=False and no tgv"
                )
        else:
            weight = as_weight("weight", weight, x).unsqueeze(2)
        if self.coupled and weight.shape[1] > 1:
            raise ValueError(f"coupled channels share one weight, got {weight.shape[1]} channels")
        return weight

    def problem(
        self,
        y: Tensor,
        operator: Operator | None,
        weight: Tensor,
        x: Tensor,
        gain: Tensor | None = None,
    ) -> tuple[Problem, Any]:
        """The problem and its start, which for TGV is a pair: `x` and a field of slopes.

        With the `gain` `(B,)` of the operator, the objective is divided by a power of that, which
        leaves the problem of an operator of norm 1.
        """
        fidelity: Scalar = 1.0
        if gain is not None and operator is not None:
            weight = weight / per_sample(self._divisor(gain), weight)
            if self.data == "l2":
                fidelity = gain**-2
            else:
                operator, y = operator * (1 / gain), y / per_sample(gain, y)
        f, g, dual_fit = self._data_terms(y, operator, fidelity)
        rows: list[list[Operator | None]] = [[Gradient()]]
        h = [self._penalty(weight)]
        if self.tgv is not None:
            first, second = _inside(x)
            rows = [[Gradient(), Mask(-first)], [None, Mask(second) @ SymmetrisedGradient()]]
            h.append(self._penalty(self.tgv * weight))
        if dual_fit is not None:
            rows.append([operator, None][: len(rows[0])])
            h.append(dual_fit)
        if self.tgv is not None:
            space = tuple(range(3, x.ndim + 1))
            mean = Gradient()(x).sum(space, True) / first.sum(space, True).clamp(min=1)
            return Problem(f and (f, None), g and (g, None), tuple(h), Block(rows)), (
                x,
                mean * first,
            )
        if len(h) == 1:
            return Problem(f, g, h[0], Gradient()), x
        return Problem(f, g, tuple(h), Block(rows)), x

    def restated(self, result: Result, gain: Tensor | None) -> Result:
        """The `result` of `problem(..., gain)`, with the undivided objective's dual and steps."""
        if gain is None:
            return result
        divisor, dual = self._divisor(gain), result.dual
        grown = map_tensors(lambda y: y * per_sample(divisor, y), dual)
        steps = {"tau": result.steps["tau"] / divisor, "sigma": result.steps["sigma"] * divisor}
        dual = grown if self.data == "l2" else (*grown[:-1], dual[-1])
        return dataclasses.replace(result, dual=dual, steps=result.steps | steps)

    def _divisor(self, gain: Tensor) -> Tensor:
        return gain**2 if self.data == "l2" else gain

    def _penalty(self, weight: Tensor) -> Function:
        axes = (1,) * self.coupled + (2,) * self.isotropic
        if self.huber is not None:
            return Huber(self.huber, weight, axes or None)
        return L21(weight, axes) if axes else L1(weight)

    def _data_terms(
        self, y: Tensor, operator: Operator | None, fidelity: Scalar
    ) -> tuple[Function | None, Function | None, Function | None]:
        """The data term and the box, as `f`, `g` and a part of `h`: a prox where one is cheap."""
        box = None if self.bounds is None else Box(*self.bounds)
        fit: Function
        if self.data == "l2":
            fit = SquaredL2(y, fidelity, operator)
        else:
            fit = Shifted(L1(), y) if self.data == "l1" else Poisson(y)
        if operator is None:
            return None, fit if self.bounds is None else Restricted(fit, *self.bounds), None
        if self.data != "l2":
            return None, box, fit
        return (None, fit, None) if box is None and fit.has_prox() else (fit, box, None)


def _inside(x: Tensor) -> Pair:
    """Masks of TGV's first and second differences that lie wholly in the image.

    The others would compare a slope with the zero beyond the border, and bend a ramp.
    """
    lines = [
        torch.arange(n, device=x.device).reshape(n, *(1,) * (x.ndim - 1 - axis)).expand(x.shape[2:])
        for axis, n in enumerate(x.shape[2:], 2)
    ]
    first = torch.stack([line < n - 1 for line, n in zip(lines, x.shape[2:], strict=True)])
    both = first & (torch.stack(lines) > 0)
    return constant(first, x)[None, None], constant((both[:, None] & both).flatten(0, 1), x)[
        None, None
    ]
