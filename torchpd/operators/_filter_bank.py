"""A bank of small filters, which may be learned."""

import math
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._core.batch import constant, safe_sqrt, squared
from torchpd._core.checks import check_real, check_tensor
from torchpd._core.devices import matmul, may_round_products
from torchpd._core.linalg import top_eigenvalue
from torchpd.operators._base import Operator
from torchpd.operators._symbols import flat_symbol

GRID_DENSITY = 16  # tuned: frequencies sampled per degree of the symbol; more tighten the bound


class FilterBank(Operator):
    """Zero-padded correlation with several filters: `(Kx)[f] = Σ_c filters[f, c] ⋆ x[c]`.

    It maps `(B, C, H, W)` to `(B, F, H, W)`. Filters for one channel take each of `C` channels on
    its own, and give `(B, C·F, H, W)`. The norm bound is computed from the filters at each call,
    and holds for every image size.

    Args:
        filters: Real, of shape `(F, C, kh, kw)` with odd `kh` and `kw`.
    """

    batch_fields = ()
    normal_symbol = flat_symbol

    def __init__(self, filters: Tensor) -> None:
        check_tensor("filters", filters, "(F, C, kh, kw)", (4,))
        check_real("a bank's filters", filters)
        if any(k % 2 == 0 for k in filters.shape[2:]):
            raise ValueError(f"filters must have odd sides, got shape {tuple(filters.shape)}")
        self.filters = filters

    def __call__(self, x: Tensor) -> Tensor:
        if x.is_complex():
            return torch.complex(self(x.real), self(x.imag))
        if may_round_products(x) and x.numel():
            filters = self._fitted(x, axis=1)
            planes = x.reshape(-1, filters.shape[1], *x.shape[2:])
            patches = F.unfold(planes, filters.shape[2:], padding=self._padding())
            return matmul(filters.flatten(1), patches).reshape(x.shape[0], -1, *x.shape[2:])
        filters, groups = self._grouped(x, axis=1)
        return F.conv2d(x, filters, padding=self._padding(), groups=groups)

    def adjoint(self, y: Tensor) -> Tensor:
        if y.is_complex():
            return torch.complex(self.adjoint(y.real), self.adjoint(y.imag))
        if may_round_products(y) and y.numel():
            filters = self._fitted(y, axis=0)
            patches = matmul(filters.flatten(1).T, y.reshape(-1, len(filters), y[0, 0].numel()))
            planes = F.fold(patches, y.shape[2:], filters.shape[2:], padding=self._padding())
            return planes.reshape(y.shape[0], -1, *y.shape[2:])
        filters, groups = self._grouped(y, axis=0)
        return F.conv_transpose2d(y, filters, padding=self._padding(), groups=groups)

    def norm_bound(self, x: Tensor) -> Tensor:
        filters = self._fitted(x, axis=1)
        degrees = [k - 1 for k in filters.shape[2:]]
        symbol = torch.fft.rfft2(filters, s=[max(1, GRID_DENSITY * n) for n in degrees])
        if filters.shape[1] == 1:
            peak = squared(symbol).sum(0).amax()
        else:
            symbol = symbol.flatten(2).permute(2, 0, 1)
            peak = top_eigenvalue(matmul(symbol.mH, symbol)).amax()
        # Between N samples, a trigonometric polynomial of degree n exceeds its largest one by
        # at most 1/cos(πn/N) along each axis.
        return safe_sqrt(peak) / math.cos(math.pi / GRID_DENSITY)

    def _padding(self) -> tuple[int, int]:
        return self.filters.shape[2] // 2, self.filters.shape[3] // 2

    def _grouped(self, x: Tensor, axis: int) -> tuple[Tensor, int]:
        filters = self._fitted(x, axis)
        groups = x.shape[1] // filters.shape[axis]
        return filters.repeat(groups, 1, 1, 1) if groups > 1 else filters, groups

    def _fitted(self, x: Tensor, axis: int) -> Tensor:
        channels = self.filters.shape[axis]
        shared = self.filters.shape[1] == 1
        if x.ndim != 4 or (x.shape[1] % channels if shared else x.shape[1] != channels):
            raise ValueError(
                f"filters of shape {tuple(self.filters.shape)} need shape (B, {channels}, H, W), "
                f"got {tuple(x.shape)}"
            )
        return constant(self.filters, x)

    def fitted_to(self, x: Tensor) -> Self:
        return self._replace(filters=self._fitted(x, axis=1))
