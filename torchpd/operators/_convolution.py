"""Two-dimensional convolution, direct or by FFT."""

from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._core.batch import Scalar, constant, largest, squared
from torchpd._core.checks import check_choice, check_tensor
from torchpd._core.devices import may_round_products
from torchpd.operators._base import Operator
from torchpd.operators._spectral_gain import with_gain

PADDINGS = ("circular", "zeros", "reflect", "valid")
LARGEST_DIRECT_KERNEL = 25  # taps; beyond this the FFT is faster
Size = tuple[int, int]


class Convolution(Operator):
    """`(Kx)[i] = Σⱼ kernel[j] · x[i + c − j]` with centre `c = size // 2`, each channel alike.

    `x` is `(B, C, H, W)`. `kernel` is `(kh, kw)`, or `(B, kh, kw)` for one per sample.
    `padding` is "circular", "zeros", "reflect" or "valid"; only "valid" changes the size.
    The norm bound comes from the kernel's Fourier symbol.
    """

    batch_fields = ("kernel", "_symbol", "_power")

    def __init__(self, kernel: Tensor, padding: str = "circular") -> None:
        check_tensor("kernel", kernel, "(kh, kw) or (B, kh, kw)", (2, 3))
        check_choice("padding", padding, PADDINGS)
        if 0 in kernel.shape[-2:]:
            raise ValueError(f"kernel must not be empty, got shape {tuple(kernel.shape)}")
        self.kernel, self.padding = kernel, padding
        self._size: Size | None = None
        self._symbol: Tensor | None = None
        self._power: Tensor | None = None

    def __call__(self, x: Tensor) -> Tensor:
        kernel = self._fitted(x)
        if self._is_direct(x):
            return _correlate(self._pad(x), kernel.flip(-2, -1))
        if self.padding == "circular":
            return self._filter(x, conjugate=False)
        kh, kw = kernel.shape[-2:]
        return self._filter(self._pad(x), conjugate=False)[..., kh - 1 :, kw - 1 :]

    def adjoint(self, y: Tensor) -> Tensor:
        kernel = self._fitted(y, is_output=True)
        kh, kw = kernel.shape[-2:]
        if self._is_direct(y):
            full = _correlate(F.pad(y, (kw - 1, kw - 1, kh - 1, kh - 1)), kernel.conj())
        elif self.padding == "circular":
            return self._filter(y, conjugate=True)
        else:
            full = self._filter(F.pad(y, (kw - 1, 0, kh - 1, 0)), conjugate=True)
        return self._pad_adjoint(full)

    def norm_bound(self, x: Tensor) -> Tensor:
        self._fitted(x)
        grid = self._grid((x.shape[-2], x.shape[-1]))
        bound = largest(self._symbol_on(grid, x)).squeeze(0)
        if self.padding == "reflect":
            # Padding copies a pixel up to three times an axis, and has that count's root as norm.
            for n, k in zip(x.shape[-2:], self.kernel.shape[-2:], strict=True):
                bound = bound * (1 if k == 1 else 2 if n > k else 3) ** 0.5
        return bound * (1 + 64 * torch.finfo(bound.dtype).eps)

    def _fitted(self, x: Tensor, is_output: bool = False) -> Tensor:
        """The kernel as `(1 or B, kh, kw)`, after checking it against `x`."""
        check_tensor("the input of Convolution", x, "(B, C, H, W)", (4,))
        kernel = constant(self.kernel if self.kernel.ndim == 3 else self.kernel[None], x)
        if kernel.shape[0] not in (1, x.shape[0]):
            raise ValueError(f"got {kernel.shape[0]} kernels for a batch of {x.shape[0]}")
        for n, k in zip(x.shape[-2:], kernel.shape[-2:], strict=True):
            least = {"valid": 1 if is_output else k, "reflect": k // 2 + 1}.get(self.padding, 1)
            if n < least:
                raise ValueError(
                    f"a kernel of shape {tuple(kernel.shape[-2:])} with padding={self.padding!r} "
                    f"needs sides of at least {least}, got an image of {tuple(x.shape[-2:])}"
                )
        return kernel

    def _is_direct(self, x: Tensor) -> bool:
        taps = self.kernel.shape[-2] * self.kernel.shape[-1]
        return (taps <= LARGEST_DIRECT_KERNEL and not may_round_products(x)) or x.numel() == 0

    def _grid(self, size: Size) -> Size:
        """The size of the circular convolution of which this one is a part."""
        if self.padding in ("circular", "valid"):
            return size
        return size[0] + self.kernel.shape[-2] - 1, size[1] + self.kernel.shape[-1] - 1

    def _sources(self, n: int, k: int, like: Tensor) -> Tensor:
        """For each position along a padded axis, the pixel that it copies."""
        index = torch.arange(-((k - 1) // 2), n + k // 2, device=like.device)
        return index % n if self.padding == "circular" else n - 1 - (n - 1 - index.abs()).abs()

    def _pad(self, x: Tensor) -> Tensor:
        kh, kw = self.kernel.shape[-2:]
        if self.padding == "zeros":
            return F.pad(x, ((kw - 1) // 2, kw // 2, (kh - 1) // 2, kh // 2))
        if self.padding != "valid":
            for axis, k in ((2, kh), (3, kw)):
                x = x.index_select(axis, self._sources(x.shape[axis], k, x))
        return x

    def _pad_adjoint(self, x: Tensor) -> Tensor:
        if self.padding == "valid":
            return x
        for axis, k in zip((2, 3), self.kernel.shape[-2:], strict=True):
            n = x.shape[axis] - k + 1
            if self.padding == "zeros":
                x = x.narrow(axis, (k - 1) // 2, n)
            else:
                empty = torch.zeros_like(x.narrow(axis, 0, n))
                x = empty.index_add(axis, self._sources(n, k, x), x)
        return x

    def _symbol_on(self, grid: Size, like: Tensor) -> Tensor:
        """The kernel's FFT `(1 or B, 1, *grid)`; centred if circular, otherwise causal."""
        if self._symbol is not None and self._symbol.shape[-2:] == grid:
            return self._symbol
        kernel = constant(self.kernel, like).reshape(-1, 1, *self.kernel.shape[-2:])
        for axis, n in zip((2, 3), grid, strict=True):
            k = kernel.shape[axis]
            shift = k // 2 if self.padding == "circular" else 0
            index = (torch.arange(k, device=kernel.device) - shift) % n
            shape = [n if i == axis else size for i, size in enumerate(kernel.shape)]
            kernel = kernel.new_zeros(shape).index_add(axis, index, kernel)
        return torch.fft.fft2(kernel) if kernel.numel() else kernel + 0j

    def _filter(self, x: Tensor, conjugate: bool) -> Tensor:
        symbol = self._symbol_on((x.shape[-2], x.shape[-1]), x)
        return self._multiply(x, symbol.conj() if conjugate else symbol)

    def _multiply(self, x: Tensor, spectrum: Tensor) -> Tensor:
        if x.numel() == 0:
            return x
        if x.is_complex() or self.kernel.is_complex():
            return torch.fft.ifft2(torch.fft.fft2(x) * spectrum)
        half = spectrum[..., : x.shape[-1] // 2 + 1]
        return torch.fft.irfft2(torch.fft.rfft2(x) * half, s=x.shape[-2:])

    def fitted_to(self, x: Tensor) -> Self:
        return self._replace(kernel=self._fitted(x), _size=(x.shape[-2], x.shape[-1]))

    def precomputed(self) -> Self:
        if self._size is None:
            return self
        symbol = self._symbol_on(self._grid(self._size), self.kernel)
        return self._replace(_symbol=symbol, _power=squared(symbol))

    def has_resolvent(self) -> bool:
        return self.padding == "circular"

    def resolvent(self, b: Tensor, c: Scalar) -> Tensor:
        power = self._power
        if power is None or power.shape[-2:] != b.shape[-2:]:
            power = squared(self._symbol_on((b.shape[-2], b.shape[-1]), b))
        if b.numel() == 0 or b.is_complex() or self.kernel.is_complex():
            return self._multiply(b, 1 / (1 + c * power))
        return with_gain(b, 1 / (1 + c * power[..., : b.shape[-1] // 2 + 1]))


def _correlate(x: Tensor, kernel: Tensor) -> Tensor:
    """Valid correlation of `(B, C, H, W)` with `(1 or B, kh, kw)`."""
    dtype = torch.promote_types(x.dtype, kernel.dtype)
    x, kernel = x.to(dtype), kernel.to(dtype)
    if kernel.shape[0] == 1 or x.shape[0] == 0:
        weight = kernel.sum(0).expand(x.shape[1], 1, -1, -1)
        return F.conv2d(x, weight, groups=x.shape[1])
    return F.conv2d(x.transpose(0, 1), kernel[:, None], groups=x.shape[0]).transpose(0, 1)
