"""Circulant upper bounds on `K*K`, given by their Fourier symbols.

A symbol is real, has the rank of the images `(B, C, *space)`, and broadcasts against their FFT over
`*space`. `Operator.normal_symbol` gives one; here is how it is found where no closed form is known.
"""

import hashlib
import math
from collections.abc import Hashable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchpd._core.batch import flat, largest, norm, or_else, per_sample, safe_sqrt, squared
from torchpd._core.linalg import LinearFunction
from torchpd._core.ranks import on_any_rank
from torchpd._core.tracing import cheap_to_read
from torchpd.operators._probing import _hashed

if TYPE_CHECKING:
    from torchpd.operators._base import Operator

FITTING_ROUNDS = 8  # tuned: they only decide how tight the bound is
FITTED_NORM = 1.2  # tuned: about where those rounds leave the norm of S^-½ K*K S^-½
SMALLEST_SHARE = 1e-3  # tuned: of the symbol's peak
CHEBYSHEV_DEGREE = 24  # tuned: the bound then overshoots by about a third
FAILURE_PROBABILITY = 1e-9  # chosen
# Cited (Ball's cube-slicing theorem): for independent uniform entries z of variance ½ or more, and
# any unit vector v, the density of ⟨z, v⟩ is at most 1/√3.
LARGEST_DENSITY = 3**-0.5
CACHED_SYMBOLS = 8
_cache: dict[Hashable, Tensor] = {}


def flat_symbol(self: "Operator", x: Tensor) -> Tensor:
    # The method `normal_symbol` of an operator that favours no frequency by much: `‖K‖²` at each.
    return per_sample(self.norm_bound(x).square().reshape(-1), x)


def symmetrised(symbol: Tensor) -> Tensor:
    """The mean of the values at `ω` and `−ω`, which is all that real images see."""
    axes = tuple(range(2, symbol.ndim))
    return (symbol + symbol.flip(axes).roll((1,) * len(axes), axes)) / 2


def half_spectrum(symbol: Tensor, x: Tensor) -> Tensor:
    """The part of an even `symbol` that `filtered` takes for `x`."""
    return symbol if x.is_complex() else symbol[..., : x.shape[-1] // 2 + 1]


def filtered(x: Tensor, gain: Tensor) -> Tensor:
    """`x` with its spectrum multiplied by `gain`, which is a `half_spectrum`."""
    axes = tuple(axis for axis in range(2, x.ndim) if gain.shape[axis] > 1 or axis == x.ndim - 1)
    if math.prod(gain.shape[2:]) == 1:
        return gain * x
    if x.is_complex():
        return torch.fft.ifftn(torch.fft.fftn(x, dim=axes) * gain, dim=axes)
    return torch.fft.irfftn(torch.fft.rfftn(x, dim=axes) * gain, [x.shape[a] for a in axes], axes)


def probed_symbol(operator: "Operator", x: Tensor) -> Tensor:
    """`certified_symbol`, which on the CPU is computed once for each linear map.

    A map is known by the bytes of `K*Kz` for a random image `z`, so that no edit goes unnoticed.
    """
    if not cheap_to_read(x):
        return certified_symbol(operator, x)
    output = operator.adjoint(operator(_random_like(x, 2)))
    if output.requires_grad:
        return certified_symbol(operator, x)
    entries = output.resolve_conj().flatten().contiguous().view(torch.uint8)
    key = x.shape, x.dtype, hashlib.sha256(entries.numpy().data).digest()
    symbol = _cache.get(key)
    if on_any_rank(operator, symbol is None) or symbol is None:
        with torch.no_grad():
            symbol = _cache[key] = certified_symbol(operator, x)
        for oldest in list(_cache)[:-CACHED_SYMBOLS]:
            _cache.pop(oldest, None)
    return symbol.clone()


def certified_symbol(operator: "Operator", x: Tensor) -> Tensor:
    """A symbol `S` with `K*K ⪯ S`, except with `FAILURE_PROBABILITY`. It reads no values."""

    def normal(v: Tensor) -> Tensor:
        back = operator.adjoint(operator(v))
        return back if v.is_complex() else torch.real(back)

    v = _random_like(x, 0)
    unit = per_sample(or_else(largest(normal(v)), 1), x)  # keeps squares in range
    shape = _fitted_shape(lambda v: normal(v) / unit, v)
    return unit * shape * per_sample(_norm_bound(lambda v: normal(v) / unit, shape, x), x)


def _fitted_shape(normal: LinearFunction, v: Tensor) -> Tensor:
    """Power iteration on `S^-½ K*K S^-½`, which moves `S` at each frequency by the growth there."""
    shape = torch.ones_like(v.real)
    before = _power_spectrum(v)
    for k in range(FITTING_ROUNDS):
        root = half_spectrum(shape, v).rsqrt()
        v = filtered(normal(filtered(v, root)), root)
        after = _power_spectrum(v)
        growth = safe_sqrt(after / before)
        shape = shape * (growth if k < 2 else growth.sqrt())
        shape = shape.maximum(per_sample(SMALLEST_SHARE * flat(shape).amax(1), v).clamp(min=1e-12))
        size = per_sample(or_else(largest(v), 1), v)
        v, before = v / size, after / size / size
    return shape if v.is_complex() else symmetrised(shape)


def _norm_bound(normal: LinearFunction, shape: Tensor, x: Tensor) -> Tensor:
    """A bound `(B,)` on the largest eigenvalue `λ` of `M = S^-½ K*K S^-½`, for `S = shape`.

    Let `T` be Chebyshev's polynomial of degree `k` on `[0, u]`, `z` a fresh random image, and `v`
    the eigenvector of `λ`. Then `|T(λ)|·|⟨z, v⟩| ≤ ‖T(M)z‖`, and `|⟨z, v⟩| < δ` is as unlikely as
    we like. So `λ ≤ u·cosh²(log(2‖T(M)z‖/δ)/2k)`, however poor the guess `u` is.
    """
    gain = half_spectrum(shape, x)
    inverse = (2 / FITTED_NORM) / gain

    def shifted(v: Tensor) -> Tensor:
        return filtered(normal(v), inverse) - v

    # The recurrence runs on S^-½ T(M)z, which takes one filter a step in place of two.
    previous = filtered(_random_like(x, 1), gain.rsqrt())
    current, log_size = shifted(previous), x.real.new_zeros(())
    for _ in range(CHEBYSHEV_DEGREE - 1):
        previous, current = current, 2 * shifted(current) - previous
        size = per_sample(norm(current) + norm(previous), x).detach()
        previous, current, log_size = previous / size, current / size, log_size + size.log()
    log_size = log_size.flatten() + norm(filtered(current, gain.sqrt())).clamp(min=1e-30).log()
    log_delta = math.log(FAILURE_PROBABILITY / (2 * LARGEST_DENSITY))
    angle = (math.log(2) + log_size - log_delta) / (2 * CHEBYSHEV_DEGREE)
    return FITTED_NORM * angle.cosh().square()


def _power_spectrum(v: Tensor) -> Tensor:
    """Positive, and smoothed by two binomial filters along each axis."""
    axes = tuple(range(2, v.ndim))
    power = squared(torch.fft.fftn(v, dim=axes, norm="ortho"))
    for axis in 2 * axes:
        power = (2 * power + power.roll(1, axis) + power.roll(-1, axis)) / 4
    return power + 1e-10 * per_sample(or_else(flat(power).amax(1), 1), v)


def _random_like(x: Tensor, seed: int) -> Tensor:
    """One fixed image for all samples, so that none depends on its place in the batch."""
    return _hashed(x.new_empty(1, *x.shape[1:]), 64 + seed).expand_as(x).contiguous()
