"""Convolution of signals, images and volumes, direct or by FFT."""

import math
from collections.abc import Sequence
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._core.batch import Scalar, constant, largest, squared
from torchpd._core.checks import check_choice, check_tensor
from torchpd._core.devices import may_round_products
from torchpd.operators._base import Operator, space_names
from torchpd.operators._spectral_gain import with_gain

PADDINGS = ("circular", "zeros", "reflect", "valid")
LARGEST_DIRECT_KERNEL = 25  # tuned: with more taps than this, the FFT is faster
Size = tuple[int, ...]


class Convolution(Operator):
    """Convolution of each channel with one kernel: `(Kx)[i] = Σⱼ kernel[j] · x[i + c − j]`.

    The centre is `c = size // 2`. `x` is `(B, C, *space)`, or `(B, C, T, *space)` for frames that
    are all blurred alike. The norm bound comes from the kernel's Fourier transform.

    Args:
        kernel: For images `(kh, kw)`, or `(B, kh, kw)` for one per sample. For volumes
            `(kd, kh, kw)` or `(B, kd, kh, kw)`.
        padding: "circular", "zeros", "reflect" or "valid". Only "valid" changes the size.
        dimensions: How many axes `*space` has: 1, 2 or 3.

    Example:
        >>> blur = Convolution(torch.ones(3, 3) / 9, "valid")
        >>> blur(torch.ones(2, 1, 8, 8)).shape
        torch.Size([2, 1, 6, 6])
    """

    batch_fields = ("kernel", "_symbol", "_power")
    dimensions = 2

    def __init__(self, kernel: Tensor, padding: str = "circular", *, dimensions: int = 2) -> None:
        sides = ", ".join(f"k{name}" for name in space_names(dimensions).lower().split(", "))
        check_tensor("kernel", kernel, f"({sides}) or (B, {sides})", (dimensions, dimensions + 1))
        check_choice("padding", padding, PADDINGS)
        if 0 in kernel.shape[-dimensions:]:
            raise ValueError(f"kernel must not be empty, got shape {tuple(kernel.shape)}")
        self.kernel, self.padding, self.dimensions = kernel, padding, dimensions
        self._size: Size | None = None
        self._symbol: Tensor | None = None
        self._power: Tensor | None = None

    def __call__(self, x: Tensor) -> Tensor:
        kernel, planes = self._fitted(x), self._planes(x)
        if self._is_direct(x):
            result = _correlate(self._pad(planes), kernel.flip(self._axes))
        elif self.padding == "circular":
            result = self._filter(planes, conjugate=False)
        else:
            result = self._filter(self._pad(planes), conjugate=False)
            for axis, k in enumerate(self._taps, start=2):
                result = result.narrow(axis, k - 1, result.shape[axis] - k + 1)
        return self._like(result, x)

    def adjoint(self, y: Tensor) -> Tensor:
        kernel, planes = self._fitted(y, is_output=True), self._planes(y)
        if self._is_direct(y):
            full = _correlate(_padded(planes, [(k - 1, k - 1) for k in self._taps]), kernel.conj())
        elif self.padding == "circular":
            return self._like(self._filter(planes, conjugate=True), y)
        else:
            full = self._filter(_padded(planes, [(k - 1, 0) for k in self._taps]), conjugate=True)
        return self._like(self._pad_adjoint(full), y)

    def norm_bound(self, x: Tensor) -> Tensor:
        self._fitted(x)
        bound = largest(self._symbol_on(self._grid(self._space(x)), x)).squeeze(0)
        if self.padding == "reflect":
            # Padding copies a pixel up to three times an axis, and has that count's root as norm.
            for n, k in zip(self._space(x), self._taps, strict=True):
                bound = bound * (1 if k == 1 else 2 if n > k else 3) ** 0.5
        return bound * (1 + 64 * torch.finfo(bound.dtype).eps)

    def normal_symbol(self, x: Tensor) -> Tensor:
        if self.padding not in ("circular", "valid"):
            return super().normal_symbol(x)
        self._fitted(x)  # "valid" keeps some rows of a circular convolution
        power = squared(self._symbol_on(self._space(x), x))
        return power if power.ndim == x.ndim else power.unsqueeze(2)

    def fitted_to(self, x: Tensor) -> Self:
        return self._replace(kernel=self._fitted(x), _size=self._space(x))

    def output_like(self, x: Tensor) -> Tensor:
        return self(x) if self._fitted(x).is_complex() or self.padding == "valid" else x

    def precomputed(self) -> Self:
        if self._size is None:
            return self
        symbol = self._symbol_on(self._grid(self._size), self.kernel)
        return self._replace(_symbol=symbol, _power=squared(symbol))

    def has_resolvent(self) -> bool:
        return self.padding == "circular"

    def resolvent(self, b: Tensor, c: Scalar) -> Tensor:
        power, planes = self._power, self._planes(b)
        if power is None or self._space(power) != self._space(b):
            power = squared(self._symbol_on(self._space(b), b))
        c = self._planes(c) if isinstance(c, Tensor) and c.ndim == b.ndim else c
        if b.numel() == 0 or b.is_complex() or self.kernel.is_complex() or self.dimensions != 2:
            return self._like(convolved(planes, 1 / (1 + c * power), self.kernel.is_complex()), b)
        return self._like(with_gain(planes, 1 / (1 + c * power[..., : b.shape[-1] // 2 + 1])), b)

    @property
    def _axes(self) -> Size:
        return tuple(range(-self.dimensions, 0))

    @property
    def _taps(self) -> Size:
        return self._space(self.kernel)

    def _space(self, x: Tensor) -> Size:
        return tuple(x.shape[-self.dimensions :])

    def _planes(self, x: Tensor) -> Tensor:
        """`x` with its frames as channels."""
        return x.flatten(1, -self.dimensions - 1)

    def _like(self, planes: Tensor, x: Tensor) -> Tensor:
        """`planes` with the channels and frames of `x`."""
        return planes if planes.ndim == x.ndim else planes.unflatten(1, x.shape[1:3])

    def _fitted(self, x: Tensor, is_output: bool = False) -> Tensor:
        """The kernel as `(1 or B, *taps)`, after checking it against `x`."""
        space, rank = space_names(self.dimensions), self.dimensions + 2
        layout = f"(B, C, {space}) or (B, C, T, {space})"
        check_tensor("the input of Convolution", x, layout, (rank, rank + 1))
        is_shared = self.kernel.ndim == self.dimensions
        kernel = constant(self.kernel[None] if is_shared else self.kernel, x)
        if kernel.shape[0] not in (1, x.shape[0]):
            hint = "; a 3-D kernel needs dimensions=3" * (self.dimensions == 2 and x.ndim == 5)
            raise ValueError(f"got {kernel.shape[0]} kernels for a batch of {x.shape[0]}{hint}")
        for n, k in zip(self._space(x), self._taps, strict=True):
            least = {"valid": 1 if is_output else k, "reflect": k // 2 + 1}.get(self.padding, 1)
            if n < least:
                raise ValueError(
                    f"a kernel of shape {self._taps} with padding={self.padding!r} "
                    f"needs sides of at least {least}, got an image of {self._space(x)}"
                )
        return kernel

    def _is_direct(self, x: Tensor) -> bool:
        is_small = math.prod(self._taps) <= LARGEST_DIRECT_KERNEL
        return (is_small and not may_round_products(x)) or x.numel() == 0

    def _grid(self, size: Size) -> Size:
        """The size of the circular convolution of which this one is a part."""
        if self.padding in ("circular", "valid"):
            return size
        return tuple(n + k - 1 for n, k in zip(size, self._taps, strict=True))

    def _sources(self, n: int, k: int, like: Tensor) -> Tensor:
        """For each position along a padded axis, the pixel that it copies."""
        index = torch.arange(-((k - 1) // 2), n + k // 2, device=like.device)
        return index % n if self.padding == "circular" else n - 1 - (n - 1 - index.abs()).abs()

    def _pad(self, x: Tensor) -> Tensor:
        if self.padding == "zeros":
            return _padded(x, [((k - 1) // 2, k // 2) for k in self._taps])
        if self.padding != "valid":
            for axis, k in enumerate(self._taps, start=2):
                x = x.index_select(axis, self._sources(x.shape[axis], k, x))
        return x

    def _pad_adjoint(self, x: Tensor) -> Tensor:
        if self.padding == "valid":
            return x
        for axis, k in enumerate(self._taps, start=2):
            n = x.shape[axis] - k + 1
            if self.padding == "zeros":
                x = x.narrow(axis, (k - 1) // 2, n)
            else:
                empty = torch.zeros_like(x.narrow(axis, 0, n))
                x = empty.index_add(axis, self._sources(n, k, x), x)
        return x

    def _symbol_on(self, grid: Size, like: Tensor) -> Tensor:
        """The kernel's FFT `(1 or B, 1, *grid)`; centred if circular, otherwise causal."""
        if self._symbol is not None and self._space(self._symbol) == grid:
            return self._symbol
        kernel = constant(self.kernel, like).reshape(-1, 1, *self._taps)
        for axis, n in enumerate(grid, start=2):
            k = kernel.shape[axis]
            shift = k // 2 if self.padding == "circular" else 0
            index = (torch.arange(k, device=kernel.device) - shift) % n
            shape = [n if i == axis else size for i, size in enumerate(kernel.shape)]
            kernel = kernel.new_zeros(shape).index_add(axis, index, kernel)
        return torch.fft.fftn(kernel, dim=self._axes) if kernel.numel() else kernel + 0j

    def _filter(self, x: Tensor, conjugate: bool) -> Tensor:
        symbol = self._symbol_on(self._space(x), x)
        return convolved(x, symbol.conj() if conjugate else symbol, self.kernel.is_complex())


def convolved(x: Tensor, symbol: Tensor, is_complex: bool = False) -> Tensor:
    """`x` `(B, C, *space)` convolved circularly with the kernel whose FFT is `symbol`.

    That kernel must be real, unless it `is_complex`.
    """
    axes = tuple(range(2 - x.ndim, 0))
    if x.numel() == 0:
        return x
    if x.is_complex() or is_complex:
        return torch.fft.ifftn(torch.fft.fftn(x, dim=axes) * symbol, dim=axes)
    half = symbol[..., : x.shape[-1] // 2 + 1]
    return torch.fft.irfftn(torch.fft.rfftn(x, dim=axes) * half, x.shape[2:], axes)


def _padded(x: Tensor, margins: Sequence[tuple[int, int]]) -> Tensor:
    """With zeros before and after each of the last axes."""
    return F.pad(x, [count for pair in margins[::-1] for count in pair])


def _correlate(x: Tensor, kernel: Tensor) -> Tensor:
    """Valid correlation of `(B, C, *space)` with `(1 or B, *taps)`."""
    dtype = torch.promote_types(x.dtype, kernel.dtype)
    x, kernel = x.to(dtype), kernel.to(dtype)
    correlate = (F.conv1d, F.conv2d, F.conv3d)[kernel.ndim - 2]
    if kernel.shape[0] == 1 or x.shape[0] == 0:
        weight = kernel.sum(0).expand(x.shape[1], 1, *kernel.shape[1:])
        return correlate(x, weight, groups=x.shape[1])
    return correlate(x.transpose(0, 1), kernel[:, None], groups=x.shape[0]).transpose(0, 1)
