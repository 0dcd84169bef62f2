"""deepinv's physics as our own operators, which have true norm bounds, exact proxes and kernels.

Each function reads a physics as it is now, for inputs like `x`. It gives None unless ours is the
same map, and the physics then stays a black box.
"""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchpd._core.batch import Scalar, constant, largest, safe_sqrt, squared
from torchpd._core.tracing import cheap_to_read
from torchpd.operators._base import Composition, Operator
from torchpd.operators._convolution import Convolution, convolved
from torchpd.operators._fourier import FFT, MRI
from torchpd.operators._sampling import Downsample, Mask
from torchpd.operators._symbols import flat_symbol

PADDINGS = {"circular": "circular", "valid": "valid", "reflect": "reflect"}
PADDINGS |= {"constant": "zeros", "zeros": "zeros"}
ROUNDING = 1.00001  # derived: the margin of a norm that comes from an FFT in float32
FACTORS = "U", "U_adjoint", "V", "V_adjoint"  # of a `DecomposablePhysics`


def own_operator(physics: object, x: object) -> Operator | None:
    """The operator that equals `physics.A`. A subclass may compute something else, so has none."""
    kind = type(physics)
    if not kind.__module__.startswith("deepinv.physics.") or kind.__name__ not in KNOWN:
        return None
    is_patched = any(name in vars(physics) for name in ("A", "A_adjoint", *FACTORS))
    # The factors that a user did not give are lambdas of the base class.
    factors = [vars(physics)[f"_{name}"] for name in FACTORS if f"_{name}" in vars(physics)]
    if is_patched or any(
        getattr(f, "__module__", "") != "deepinv.physics.forward" for f in factors
    ):
        return None
    return KNOWN[kind.__name__](physics, x) if isinstance(x, Tensor) else None


def _masking(physics: Any, x: Tensor) -> Operator | None:
    return _mask(physics.mask, x.shape)


def _mask(mask: object, shape: tuple[int, ...]) -> Operator | None:
    if not isinstance(mask, Tensor) or mask.is_complex() or mask.ndim > len(shape):
        return None
    mask = mask[(None,) * (len(shape) - mask.ndim)]
    return Mask(mask) if all(n in (1, m) for n, m in zip(mask.shape, shape, strict=True)) else None


def _blur(physics: Any, x: Tensor) -> Convolution | None:
    kernel, padding = physics.filter, PADDINGS.get(physics.padding)
    if kernel is None or padding is None or kernel.is_complex() or x.ndim not in (4, 5):
        return None
    if kernel.ndim != x.ndim or kernel.shape[1] != 1 or len(kernel) not in (1, x.shape[0]):
        return None
    if any(k > n for k, n in zip(kernel.shape[2:], x.shape[2:], strict=True)):
        return None
    return Convolution(kernel[:, 0], padding, dimensions=x.ndim - 2)


def _blur_by_fft(physics: Any, x: Tensor) -> Operator | None:
    """Its map is defined by a modulus and a phase, which do not follow a change to its filter."""
    modulus, size = physics.mask, tuple(physics.img_size[-2:])
    if modulus is None or (modulus.is_leaf and modulus.requires_grad) or x.is_complex():
        return None  # a trained modulus may come to differ between real and imaginary parts
    if x.ndim != 4 or x.shape[2:] != size:
        return None
    if any(modulus.shape[axis] not in (1, x.shape[axis]) for axis in (0, 1)):
        return None
    symbol = modulus[..., 0] * physics.angle
    kernels = torch.fft.irfft2(symbol, size)
    # It repeats a filter for each channel, so only the values tell whether there is just one.
    may_compare = cheap_to_read(symbol) and not symbol.requires_grad
    if symbol.shape[1] == 1 or (may_compare and (physics.filter == physics.filter[:, :1]).all()):
        return Convolution(torch.fft.fftshift(kernels[:, 0], (-2, -1)))
    return ChannelFilters(torch.fft.fft2(kernels))


def _downsampling(physics: Any, x: Tensor) -> Operator | None:
    n = physics.factor
    if x.ndim != 4 or n is None:
        return None
    decimation, size = Downsample(n, average=False), x.shape[2:]
    if physics.filter is None:
        return None if size[0] % n or size[1] % n else decimation
    if (blur := _blur(physics, x)) is None or blur.padding == "reflect":
        return None
    lost = [(k - 1) * (blur.padding == "valid") for k in blur.kernel.shape[1:]]
    is_whole = all((side - k) % n == 0 for side, k in zip(size, lost, strict=True))
    return DecimatedBlur(decimation, blur) if is_whole else None


def _mri(physics: Any, x: Tensor) -> Operator | None:
    dimensions = 3 if physics.three_d else 2
    if x.is_complex() or x.ndim != dimensions + 2 or x.shape[1] != 2:
        return None
    mask = _mask(physics.mask, x.shape)
    return None if mask is None else mask @ OnChannels(FFT(tuple(range(-dimensions, 0))))


def _multicoil_mri(physics: Any, x: Tensor) -> Operator | None:
    coils, dimensions = physics.coil_maps, 3 if physics.three_d else 2
    if x.is_complex() or x.ndim != dimensions + 2 or x.shape[1] != 2:
        return None
    if coils.shape[2:] != x.shape[2:] or len(coils) not in (1, x.shape[0]):
        return None
    mask = _mask(physics.mask[:, :, None], (*x.shape[:2], *coils.shape[1:]))
    scanner = MRI(x.new_ones(()), coils, dimensions=dimensions)
    return None if mask is None else mask @ OnChannels(scanner, has_coils=True)


KNOWN: dict[str, Callable[[Any, Tensor], Operator | None]] = {
    "Denoising": _masking,
    "Inpainting": _masking,
    "Demosaicing": _masking,
    "Blur": _blur,
    "BlurFFT": _blur_by_fft,
    "Downsampling": _downsampling,
    "MRI": _mri,
    "MultiCoilMRI": _multicoil_mri,
}


class ChannelFilters(Operator):
    """Circular convolution of real images, with the FFT `(1 or B, C, H, W)` of real kernels."""

    batch_fields = ("symbol",)

    def __init__(self, symbol: Tensor) -> None:
        self.symbol = symbol

    def __call__(self, x: Tensor) -> Tensor:
        return convolved(x, self.symbol)

    def adjoint(self, y: Tensor) -> Tensor:
        return convolved(y, self.symbol.conj())

    def norm_bound(self, x: Tensor) -> Tensor:
        return ROUNDING * largest(self.symbol).squeeze(0)

    def normal_symbol(self, x: Tensor) -> Tensor:
        return squared(self.symbol)

    def fitted_to(self, x: Tensor) -> Self:
        return self._replace(symbol=constant(self.symbol, x))

    def has_resolvent(self) -> bool:
        return True

    def resolvent(self, b: Tensor, c: Scalar) -> Tensor:
        return convolved(b, 1 / (1 + c * squared(self.symbol)))


class DecimatedBlur(Composition):
    """Every `factor`-th pixel of a blur. If that is circular, `KK*` is a convolution too."""

    outer: Downsample
    inner: Convolution

    def norm_bound(self, x: Tensor) -> Tensor:
        # Other paddings give a part of the circular map on a larger grid.
        n = self.outer.factor
        grid = tuple(side + -side % n for side in self.inner._grid(tuple(x.shape[2:])))
        return ROUNDING * safe_sqrt(largest(self._aliased_power(grid, x))).squeeze(0)

    def has_resolvent(self) -> bool:
        return self.inner.has_resolvent()

    def resolvent(self, b: Tensor, c: Scalar) -> Tensor:
        """By Woodbury's formula."""
        power = self._aliased_power(tuple(b.shape[2:]), b)
        return b - self.adjoint(convolved(self(b), c / (1 + c * power)))

    def _aliased_power(self, grid: tuple[int, ...], like: Tensor) -> Tensor:
        """The symbol of `KK*`: the blur's power, averaged over the frequencies that coincide."""
        n, power = self.outer.factor, squared(self.inner._symbol_on(grid, like))
        return power.unflatten(3, (n, -1)).unflatten(2, (n, -1)).mean((2, 4))


class OnChannels(Operator):
    """A complex operator on real tensors `(B, 2, ...)`, whose channels are the two parts."""

    batch_fields = ()
    normal_symbol = flat_symbol

    def __init__(self, operator: Operator, has_coils: bool = False) -> None:
        self.operator, self.has_coils = operator, has_coils

    def __call__(self, x: Tensor) -> Tensor:
        y = self.operator(self._image(x))
        return torch.stack([y.real, y.imag], 1)

    def adjoint(self, y: Tensor) -> Tensor:
        x = self.operator.adjoint(torch.complex(*y.unbind(1)))
        return (torch.cat if self.has_coils else torch.stack)([x.real, x.imag], 1)

    def norm_bound(self, x: Tensor) -> Tensor:
        return self.operator.norm_bound(self._image(x))

    def fitted_to(self, x: Tensor) -> Self:
        return self._replace(operator=self.operator.fitted_to(self._image(x)))

    def is_unitary(self) -> bool:
        return self.operator.is_unitary()

    def _image(self, x: Tensor) -> Tensor:
        image = torch.complex(*x.unbind(1))
        return image[:, None] if self.has_coils else image
