"""Data consistency: a result is moved until what it leaves of the measurements looks like noise."""

import math
import warnings
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._core.batch import (
    Scalar,
    choose,
    constant,
    dot,
    finite_part,
    flat,
    largest,
    nonfinite,
    or_else,
    per_sample,
    ratio,
    total,
    working_precision,
)
from torchpd._core.checks import check_sign, check_tensor
from torchpd._core.ranks import agreed
from torchpd._core.tracing import refuse_export, without_autocast
from torchpd.layers._measurements import Measurements
from torchpd.layers.noise._levels import noise_in_measurements
from torchpd.layers.noise._map import noise_map, saturated
from torchpd.layers.noise._tests import BLOCK, NoiseTests
from torchpd.operators._sharded import whole_scan

# Both are tuned.
MOST_SWEEPS = 1000
PATIENCE = 50  # sweeps; with an operator, a sample stops if these do not halve its squared misfit
# Tuned. An estimated level is raised by this factor, since too low a one would put noise back.
ESTIMATE_MARGIN = 1.5
LARGE_CORRECTION = 1.0  # in deviations of the noise, as the root mean square over a block
# Tuned. If the steps do not shrink the misfit this many times, no image explains the data, and
# they would only have amplified the noise.
PROGRESS = 10.0
ROUNDING = 8  # units in the last place of the largest measurement, which an operator may be off by


class ConsistencyWarning(UserWarning):
    """A result needed a large correction to agree with the measurements, or could not agree."""


class Consistent(NamedTuple):
    """The image, its largest `correction` `(B,)` over a block of the measurements, in deviations
    of the noise, and whether it `agrees` with them now."""

    x: Tensor
    correction: Tensor
    agrees: Tensor


def make_consistent(
    x: Tensor, y: Tensor, operator: Any = None, *, noise: Scalar | None = None
) -> Tensor:
    """Move any model's result `x` until `operator(x) − y` looks like noise at each place and scale.

    With noise of deviation `s`, the mean of the residual over a window of `n` pixels must be
    within `5.25·s/√n`, and its root mean square over a block of 16 × 16 within `1.23·s`. Windows
    have sides of 1 to 32 along the last two axes of `y`. The true image passes nearly all of these
    tests, and a step towards a test that it passes never moves `x` away from it. A result that
    passes them all comes back unchanged.

    Args:
        x: The images, `(B, C, *space)`, real or complex.
        y: The measurements, `(B, ...)`.
        operator: The linear map from images to measurements, or None for denoising.
        noise: The standard deviation of white noise in `y`: a number, `(B,)`, or a map that
            broadcasts to `y`, as photon noise needs. Without it the level is estimated from `y`;
            for denoising, so are its correlation and how it grows with brightness.

    Returns:
        Images like `x`. A `ConsistencyWarning` says if one needed a large correction, which means
        that the input is unlike the model's training data, or if it could not be made to agree.

    Example:
        >>> y = torch.randn(1, 1, 64, 64)
        >>> x = torch.zeros_like(y)
        >>> x[..., 32, :] = 50  # an invented line
        >>> with warnings.catch_warnings(action="ignore"):
        ...     bool(make_consistent(x, y, noise=1.0)[..., 32, :].mean() < 2)
        True
    """
    with without_autocast(y):
        result = projected(x, y, operator, noise)
    if (complaint := complaint_about(result)) is not None:
        warnings.warn(complaint, ConsistencyWarning, stacklevel=2)
    return result.x


def complaint_about(result: Consistent) -> str | None:
    """What a user should be told of a projection."""
    if not result.agrees.all():
        return (
            "the result could not be made to agree with the measurements to within the noise; the "
            "noise may be stronger than assumed, or the operator may be wrong"
        )
    if (result.correction > LARGE_CORRECTION).any():
        return (
            f"the result was corrected by up to {result.correction.max():.2g} times the noise to "
            "agree with the measurements; the input may be unlike the model's training data"
        )
    return None


def projected(
    x: Tensor, y: Any, operator: Any, noise: Scalar | None, correlation: Scalar = 1.0
) -> Consistent:
    """`make_consistent`, without its warning. A given `noise` may have a `correlation`."""
    refuse_export()
    check_tensor("x", x, "(B, C, *space)", range(3, 7))
    y, operator, noise = whole_scan(y, operator, noise=noise)
    given = Measurements(y, operator, x)
    y, is_broken = finite_part(given.y), nonfinite(given.y) | nonfinite(x)
    start = finite_part(working_precision(x))
    start = start.to(y.dtype) if operator is None and y.is_complex() else start
    fit = _Fit(given, y, ~is_broken, *_noise_in(given, y, start, noise, correlation))
    moved, agrees = fit.denoised(start) if operator is None else fit.inverted(start)
    correction = fit.correction(start, moved)
    moved = choose(is_broken, x, moved)
    return Consistent(moved if moved.is_complex() else moved.to(x.dtype), correction, agrees)


@torch.no_grad()
def _noise_in(
    given: Measurements, y: Tensor, x: Tensor, noise: Scalar | None, correlation: Scalar
) -> tuple[Tensor, Tensor]:
    """The deviation of each measurement, or of each of its two parts, and the correlation."""
    if noise is not None:
        level = per_sample(finite_part(constant(check_sign("noise", noise), y)), y)
        level = level / math.sqrt(2) if y.is_complex() else level
    elif given.operator is None:
        level, correlation = noise_map(y)
    else:
        level = per_sample(ESTIMATE_MARGIN * noise_in_measurements(given), y)
    try:
        level = level.expand(y.shape)
    except RuntimeError:
        raise ValueError(
            f"noise must be a number, (B,) or a map like y, which is {tuple(y.shape)}; got "
            f"{tuple(level.shape)}"
        ) from None
    if given.operator is None:
        level = level * ~saturated(y)
    else:
        rounding = ROUNDING * torch.finfo(level.dtype).eps * per_sample(largest(y), y)
        is_measured = (y != 0) | (given.finite_operator(x) != 0)
        level = level.maximum(rounding) * is_measured
    return level, constant(correlation, y).reshape(-1)


class _Fit:
    """Moves the `valid` samples towards `y`, whose noise has this `level` and `correlation`."""

    def __init__(
        self, given: Measurements, y: Tensor, valid: Tensor, level: Tensor, correlation: Tensor
    ) -> None:
        self.given, self.y, self.valid = given, y, valid
        self.unit = or_else(largest(level), 1)  # so that squares neither overflow nor underflow
        self.level = self.planes(torch.complex(level, level) if y.is_complex() else level)
        self.tests = NoiseTests(self.level, correlation)

    def forward(self, x: Tensor) -> Tensor:
        return x if self.given.operator is None else self.given.finite_operator(x)

    def planes(self, values: Tensor) -> Tensor:
        """Values like `y` as real planes `(B, P, H, W)`, in the `unit` of each sample."""
        values = values.to(self.y.dtype)
        size = values.shape[-2:] if values.ndim > 2 else (1, values.shape[1])
        parts = torch.stack([values.real, values.imag], 1) if values.is_complex() else values
        planes = flat(parts).unflatten(1, (parts.shape[1:].numel() // math.prod(size), *size))
        return choose(self.valid, planes / per_sample(self.unit, planes), 0)

    def like_y(self, planes: Tensor) -> Tensor:
        planes = planes * per_sample(self.unit, planes)
        parts = torch.complex(*planes.chunk(2, 1)) if self.y.is_complex() else planes
        return parts.reshape(self.y.shape)

    @torch.no_grad()
    def correction(self, start: Tensor, moved: Tensor) -> Tensor:
        """The largest root mean square `(B,)` of the move over a block, in deviations."""
        change = self.planes(self.forward(moved - start)) * (self.level > 0)
        block = [min(BLOCK, side) for side in change.shape[2:]]
        energies = (F.avg_pool2d(v.square(), block, ceil_mode=True) for v in (change, self.level))
        return largest(ratio(*energies)).sqrt()

    def denoised(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Projections in turn. `y` passes every test with room to spare, so they end."""
        residual = first = self.planes(x - self.y)
        for _ in range(MOST_SWEEPS):
            residual, travelled = self.tests.sweep(residual)
            if not travelled.any():
                break
        is_moved = self.like_y((residual != first).to(first.dtype)) != 0
        return torch.where(is_moved, self.y + self.like_y(residual), x), travelled == 0

    def inverted(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Projections onto half-spaces that hold every image which passes the tests.

        A sweep moves the residual by `d` in steps `d_k`. Any image `z` that passes has
        `⟨A*d, x − z⟩ ≥ ½‖d‖² + ½Σ‖d_k‖²`, which is such a half-space. Adding a multiple of the last
        one gives another, and removes zigzags as conjugate gradients do (Camerini, Fratta and
        Maffioli, 1975).
        """
        start, direction = x, torch.zeros_like(x)
        least: list[Tensor] = []
        goes_on = self.valid
        for sweep in range(MOST_SWEEPS + 1):
            residual = self.planes(self.forward(x) - self.y)
            passing, travelled = self.tests.sweep(residual)
            misfit = travelled.detach()
            least.append(misfit.minimum(least[-1]) if least else misfit)
            if sweep >= PATIENCE:
                goes_on = goes_on & (least[-1] < least[-1 - PATIENCE] / 2)
            is_over = agreed(self.given.operator, ~(goes_on & (misfit > 0)).any())
            if is_over or sweep == MOST_SWEEPS:
                break
            change = residual - passing
            normal = self.given.finite_operator.adjoint(self.like_y(change))
            normal = normal if x.is_complex() else normal.real
            normal = normal / per_sample(self.unit * self.given.norm, normal)
            overlap = ratio(-dot(normal, direction), dot(direction, direction)).clamp(min=0)
            direction = normal + per_sample(overlap, x) * direction
            length = ratio((total(change.square()) + travelled) / 2, dot(direction, direction))
            x = x - per_sample(goes_on * length * self.unit / self.given.norm, x) * direction
        return choose(misfit <= least[0] / PROGRESS**2, x, start), misfit == 0
