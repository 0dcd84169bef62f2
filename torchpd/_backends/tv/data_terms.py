"""The prox or gradient of a data term, with the part that a kernel can take over split off."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeGuard

import torch
from torch import Tensor

from torchpd._core.batch import constant, flat, per_sample, squared
from torchpd._core.linalg import LinearFunction
from torchpd._core.tracing import plain
from torchpd._core.tree import needs_gradient
from torchpd.functions._base import Function
from torchpd.functions._denoising import SquaredDistance
from torchpd.functions._quadratic import SquaredL2
from torchpd.operators._base import Identity, Operator
from torchpd.operators._convolution import Convolution
from torchpd.operators._fourier import MRI

CACHED_ENTRIES = 1 << 17  # tuned: the entries of coil images that stay in a CPU's cache


class Gain(NamedTuple):
    """`A*A` multiplies the pixels, or else their 2-D spectrum, by `power`."""

    power: Tensor
    is_spectral: bool


class SplitProx(NamedTuple):
    """`prox_τg(v) = prox(v + τ·z, τ, c)`, for `c = τ·weight` and `weight` `(1,)` or `(B,)`."""

    z: Tensor
    weight: Tensor
    prox: Callable[[Tensor, Tensor, Tensor], Tensor]


class SplitGradient(NamedTuple):
    """`∇f(x) = weight·rest(x) − z`. For least squares, nothing is left between `A` and `A*`."""

    z: Tensor | float
    weight: Tensor | float
    rest: LinearFunction


def split_gradient(f: Function, x: Tensor) -> SplitGradient:
    if type(f) is not SquaredL2 or (weight := _sample_weight(f, x)) is None or f.operator is None:
        return SplitGradient(0.0, 1.0, f.gradient)
    assert isinstance(f.target, Tensor) and f._output_shape is not None
    A, weight = f.operator, per_sample(weight, x)

    def pulled_back(output: Tensor) -> Tensor:
        image: Tensor = A.adjoint(output)
        return image if x.is_complex() else image.real

    z = weight * pulled_back(f.target.expand(f._output_shape))
    if type(A) is MRI and A._factors is not None and not needs_gradient(A):
        return SplitGradient(
            z, weight, partial(_self_adjoint, _through_coils(*A._factors, A._axes))
        )
    return SplitGradient(z, weight, lambda x: pulled_back(A(x)))


def split_prox(g: Function, x: Tensor) -> SplitProx:
    if not _is_least_squares(g) or (weight := _sample_weight(g, x)) is None:
        return SplitProx(torch.zeros_like(x), x.real.new_zeros(1), lambda v, tau, _: g.prox(v, tau))
    A, target = (Identity(), g.target) if g.operator is None else (g.operator, g._pulled_back)
    z = (per_sample(weight, x) * target).to(x.dtype)
    if needs_gradient((A, weight)):
        return SplitProx(z.expand_as(x), weight, lambda b, _, c: A.resolvent(b, c))
    return SplitProx(z.expand_as(x), weight, lambda b, _, c: _resolved(A, b, c))


def normal_gain(g: Function, x: Tensor) -> Gain | None:
    """For least squares whose weight and operator need no gradient, if `A*A` is that simple."""
    if not _is_least_squares(g) or (weight := _sample_weight(g, x)) is None:
        return None
    A = Identity() if g.operator is None else g.operator
    if needs_gradient((A, weight)):
        return None
    if type(A) is Convolution and A._power is not None and (x.ndim, A.dimensions) == (4, 2):
        return Gain(A._power, is_spectral=True)
    diagonal = A.as_diagonal(x)
    return None if diagonal is None else Gain(squared(diagonal), is_spectral=False)


def _is_least_squares(g: Function) -> TypeGuard[SquaredL2]:
    return type(g) in (SquaredL2, SquaredDistance)


def _through_coils(coils: Tensor, mask: Tensor, axes: tuple[int, ...]) -> LinearFunction:
    """`A*A` of `x ↦ mask·FFT(coils·x)`. A CPU takes the samples in turn, to stay in its cache."""
    factors = coils, squared(mask).to(coils.dtype), coils.conj().resolve_conj()

    def normal(x: Tensor, coils: Tensor, power: Tensor, back: Tensor) -> Tensor:
        spectrum = torch.fft.fftn(coils * x, dim=axes).mul_(power)
        return torch.fft.ifftn(spectrum, dim=axes, norm="forward").mul_(back).sum(1, keepdim=True)

    def in_groups(x: Tensor) -> Tensor:
        size = max(1, CACHED_ENTRIES // (x[0].numel() * coils.shape[1])) if x.is_cpu else len(x)
        parts = (t.expand(len(x), *t.shape[1:]).split(size) for t in (x, *factors))
        return torch.cat([normal(*group) for group in zip(*parts, strict=True)])

    return in_groups


def _self_adjoint(apply: LinearFunction, x: Tensor) -> Tensor:
    return _SelfAdjoint.apply(apply, x) if plain(x) else apply(x)


class _SelfAdjoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, apply: LinearFunction, x: Tensor) -> Tensor:
        ctx.linear = apply
        return apply(x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return None, _self_adjoint(ctx.linear, gradient)


def _sample_weight(fit: SquaredL2, x: Tensor) -> Tensor | None:
    weight = constant(fit.weight, x)
    return None if flat(weight).shape[1] > 1 else weight.flatten()


def _resolved(A: Operator, b: Tensor, c: Tensor) -> Tensor:
    return _Resolved.apply(A, b, c) if plain(b) else A.resolvent(b, c)


class _Resolved(torch.autograd.Function):
    """`x = (I + cA*A)⁻¹b` is self-adjoint in `b`, and `x` alone gives the gradient of `c > 0`."""

    @staticmethod
    def forward(ctx: Any, A: Operator, b: Tensor, c: Tensor) -> Tensor:
        ctx.A, x = A, A.resolvent(b, c)
        ctx.save_for_backward(x, c)
        return x

    @staticmethod
    def backward(ctx: Any, to_x: Tensor) -> tuple[Tensor | None, ...]:
        x, c = ctx.saved_tensors
        to_b = _resolved(ctx.A, to_x, c)
        change, x = (t.reshape(len(c), -1) for t in (to_b - to_x, x))
        to_c = torch.vdot(change[0], x[0]) if len(c) == 1 else torch.linalg.vecdot(change, x)
        return None, to_b, to_c.real.reshape(c.shape) / c
