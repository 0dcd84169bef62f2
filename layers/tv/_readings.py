"""Measurements as an instrument gives them: with weights, a background or a white field."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchpd._core.batch import (
    Scalar,
    constant,
    finite_part,
    flat,
    or_else,
    per_sample,
    ratio,
    total,
    working_precision,
)
from torchpd._core.checks import as_weight, check_real, check_sign, check_tensor, check_value
from torchpd._core.devices import fails
from torchpd.functions._base import Function
from torchpd.functions._combinations import Shifted
from torchpd.functions._losses import Poisson, PoissonOverBackground, Transmission
from torchpd.functions._norms import L1
from torchpd.operators._gaps import trusted

DATA_TERMS = ("l2", "l1", "poisson", "transmission")
MOST_TRANSMITTED = 2.0  # tuned: a mean share of the beam that neither noise nor drift explains


@dataclass(frozen=True)
class Readings:
    """The `values` that the data term `kind` compares with `Ax`, each with a `weight`.

    The user's weights are `unit·weight`, where `unit` is `(B,)`. A value that is left out is zero.
    Only "poisson" keeps its `background` apart. For "transmission" the values are shares of the
    white field, which is a factor of the weight.
    """

    kind: str
    values: Tensor
    weight: Tensor | None = None
    unit: Tensor | None = None
    background: Tensor | None = None

    @classmethod
    def of(
        cls,
        kind: str,
        y: Tensor,
        data_weight: Scalar | None = None,
        background: Scalar | None = None,
        white: Scalar | None = None,
    ) -> Self:
        """From the arguments of a call. A NaN that is not left out ends up in the `values`."""
        is_transmission = kind == "transmission"
        if white is not None and not is_transmission:
            raise ValueError(f"white is for data='transmission', but data is {kind!r}")
        if data_weight is None and background is None and not is_transmission:
            return cls(kind, y)
        check_tensor("y", y, "(B, ...), in one piece to take a data_weight or a background")
        y, check = working_precision(y), check_value if kind in ("l2", "l1") else check_sign
        if kind not in ("l2", "l1"):
            check_real(f"data={kind!r}", y)
        weight, offset, beam = (
            as_weight(name, usual if value is None else checked(name, value), y)
            for name, value, usual, checked in (
                ("data_weight", data_weight, 1.0, check_sign),
                ("background", background, 0.0, check),
                ("white", white, 1.0, check_value),
            )
        )
        if offset.is_complex() and not y.is_complex():
            raise TypeError("background is complex, but y is real")
        is_kept = (weight != 0) & ~(beam <= offset) if is_transmission else weight != 0
        is_finite = y.isfinite() & weight.isfinite() & offset.isfinite() & beam.isfinite()
        # Arithmetic on a NaN would reach the gradients of what the samples share.
        y, weight, offset, beam = map(finite_part, (y, weight, offset, beam))
        if is_transmission:
            y, weight = ratio((y - offset).relu(), beam - offset), weight * (beam - offset)
        elif kind != "poisson":
            y = y - offset
        y, weight = y.where(is_finite, torch.nan).where(is_kept, 0), weight.where(is_kept, 0)
        unit = or_else(ratio(total(weight), constant(total(is_kept), weight)), 1)
        weight = weight / per_sample(unit, weight)
        if is_transmission:
            _check_shares(y)
        return cls(kind, y, weight, unit, offset.where(is_kept, 0) if kind == "poisson" else None)

    def linearised(self) -> tuple[Tensor, Tensor | None]:
        """An estimate of `Ax`, and where it is known, unless that is everywhere."""
        y, weight = self.values, self.weight
        if weight is None:
            return y, None
        if self.kind == "transmission":
            y = finite_part(y)
            y, weight = -or_else(y, 1).log(), weight * y
        elif self.background is not None:
            y = y - self.background
        return y, trusted(weight)

    def misfit(self, gain: Tensor | None) -> Function:
        """Other than least squares, as `z ↦ misfit(gain·z)/gain` up to a constant."""
        weight: Scalar = 1.0 if self.weight is None else self.weight
        if self.kind == "transmission":
            if gain is None:
                return Transmission(self.values, weight=weight)
            return Transmission(self.values, 1.0, weight / per_sample(gain, self.values), gain)
        scaled = self if gain is None else self._over(per_sample(gain, self.values))
        if self.kind == "l1":
            return Shifted(L1(weight), scaled.values)
        if scaled.background is None:
            return Poisson(scaled.values)
        return PoissonOverBackground(scaled.values, weight, scaled.background)

    def _over(self, gain: Tensor) -> Self:
        background = None if self.background is None else self.background / gain
        return replace(self, values=self.values / gain, background=background)


def _check_shares(y: Tensor) -> None:
    message = (
        "with data='transmission', y is far above the white field; pass the counts with nothing in "
        "the beam as white=..., or divide y by them"
    )
    if fails(flat(y).mean(1) > MOST_TRANSMITTED, message):
        raise ValueError(message)
