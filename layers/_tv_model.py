"""States total variation and its relatives as a `Problem`."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchpd._batch import Scalar
from torchpd._checks import as_point, as_weight, check_choice, check_sign
from torchpd._problem import Problem
from torchpd.functions._base import Function, Shifted
from torchpd.functions._losses import Poisson
from torchpd.functions._norms import L1, L21, Huber
from torchpd.functions._quadratic import SquaredL2
from torchpd.functions._sets import Box, Boxed
from torchpd.kernels._ops import applies
from torchpd.kernels._projections import FusedL1, FusedL21
from torchpd.operators._base import Identity, Operator
from torchpd.operators._block import Block
from torchpd.operators._differences import Gradient, SymmetrisedGradient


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
        self, y: Tensor, operator: Operator | None, weight: Tensor, x: Tensor, fused: bool = False
    ) -> tuple[Problem, Any]:
        """The problem and its start, which for TGV is a pair: `x` and a field of slopes."""
        f, g, dual_fit = self._data_terms(y, operator)
        rows: list[list[Operator | None]] = [[Gradient()]]
        h = [self._fused_penalty(weight, x) if fused else self._penalty(weight)]
        if self.tgv is not None:
            rows = [[Gradient(), -Identity()], [None, SymmetrisedGradient()]]
            h.append(self._penalty(self.tgv * weight))
        if dual_fit is not None:
            rows.append([operator, None][: len(rows[0])])
            h.append(dual_fit)
        if self.tgv is not None:
            slopes = torch.zeros_like(Gradient()(x))
            return Problem(f and (f, None), g and (g, None), tuple(h), Block(rows)), (x, slopes)
        if len(h) == 1:
            return Problem(f, g, h[0], Gradient()), x
        return Problem(f, g, tuple(h), Block(rows)), x

    def _penalty(self, weight: Tensor) -> Function:
        axes = (1,) * self.coupled + (2,) * self.isotropic
        if self.huber is not None:
            return Huber(self.huber, weight, axes or None)
        return L21(weight, axes) if axes else L1(weight)

    def _fused_penalty(self, weight: Tensor, x: Tensor) -> Function:
        if self.coupled or self.huber is not None or x.ndim != 4 or not applies(x):
            return self._penalty(weight)
        maps = weight.expand(*x.shape[:2], 1 if self.isotropic else 2, *x.shape[2:]).contiguous()
        return FusedL21(maps) if self.isotropic else FusedL1(maps)

    def _data_terms(
        self, y: Tensor, operator: Operator | None
    ) -> tuple[Function | None, Function | None, Function | None]:
        """The data term and the box, as `f`, `g` and a part of `h`: a prox where one is cheap."""
        box = None if self.bounds is None else Box(*self.bounds)
        fit: Function
        if self.data == "l2":
            fit = SquaredL2(y, operator=operator)
        else:
            fit = Shifted(L1(), y) if self.data == "l1" else Poisson(y)
        if operator is None:
            return None, fit if box is None else Boxed(fit, box), None
        if self.data != "l2":
            return None, box, fit
        return (None, fit, None) if box is None and fit._has_prox() else (fit, box, None)
