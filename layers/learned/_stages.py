"""The stages in which a model predicts its regulariser again from the current image."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchpd._core.batch import (
    bounded_exp,
    constant,
    finite_part,
    flat,
    per_sample,
    safe_sqrt,
    squared,
)
from torchpd._core.linalg import conjugate_gradients
from torchpd._core.term import prepared
from torchpd.layers._measurements import Measurements
from torchpd.layers.learned._anchored_tv import AnchoredTV, Prior
from torchpd.layers.learned._basis import Basis
from torchpd.layers.learned._prior_net import PriorNet
from torchpd.layers.learned._settings import Settings
from torchpd.layers.noise._levels import brightness, estimate_noise, robust_noise

# All tuned, and stored models learned with them, so they cannot change.
FINEST_LEVEL = 0.04  # of the image's spread: where the levels end if there is no noise
DATA_WEIGHT = 2.0  # times the ratio of the variances of the image's error and of the noise
LAST_DISCOUNT = 16.0  # the last anchor has seen the data already, so they count this much less
LARGEST_PULL = 1e5  # beyond this, float32 would round errors into what the operator hides
LARGEST_FIDELITY = 2.0  # the last stage takes gradient steps on the data, which more would shorten
FITTING_ITERATIONS = 12  # of conjugate gradients
LARGEST_CORRECTION, LARGEST_BLIND_CORRECTION = 8.0, 20.0  # in units of the level
LOG_RANGE = 4.0  # of the learned factors
NETWORK_UNIT = 8.0  # levels; any number would do that keeps features near 1


class Stages(nn.Module):
    """Half-quadratic splitting, with levels that fall from the image's spread to its noise.

    A stage predicts a `Prior` from the current image and solves it. The next image is the `x` that
    minimises `‖x − solution‖² + pull·‖Ax − y‖²/‖A‖²`. Each stage learns a factor on its level and
    on its pull. Without an operator the image would stay `y`, so there is one prediction.
    """

    def __init__(self, count: int) -> None:
        super().__init__()
        self.log_levels = nn.Parameter(torch.zeros(count))
        self.log_pulls = nn.Parameter(torch.zeros(count))

    def forward(
        self,
        network: PriorNet,
        settings: Settings,
        solver: AnchoredTV,
        given: Measurements,
        noise: Tensor,
    ) -> Prior:
        """The last stage's problem, for `noise` `(B,)` in the units of each real plane."""
        x = finite_part(given.start)
        if given.operator is None:
            cue = _finest_level(network, x, noise) if settings.blind else torch.zeros_like(noise)
            prior = _predicted(network, settings, x, noise, cue, range(settings.views))
            # A sample with a NaN stays marked.
            return prior._replace(anchor=prior.anchor + per_sample(zero_or_nan(given.y), x))
        spread = spread_of(x).hypot(noise)
        last, count = noise.hypot(FINEST_LEVEL * spread), len(self.log_levels)
        gains, trusts = (
            bounded_exp(constant(p, x), LOG_RANGE) for p in (self.log_levels, self.log_pulls)
        )
        fitted, change = _fitting(given), torch.zeros_like(x)
        for stage in range(count):
            level = gains[stage] * last * (spread / last) ** (1 - (stage + 1) / count)
            slack = (noise / level).square() / (DATA_WEIGHT * trusts[stage])
            views = range(stage, stage + (settings.views if stage == count - 1 else 1))
            prior = _predicted(network, settings, x, level, (level * last).sqrt(), views)
            if stage < count - 1:
                solution = prior.basis(solver(prior.anchor, None, prior.weight))
                change = fitted(solution, 1 / (slack + 1 / LARGEST_PULL), change)
                x = solution + change
        fidelity = given.norm**-2 / (LAST_DISCOUNT * slack + 1 / LARGEST_FIDELITY)
        return prior._replace(fidelity=fidelity)


def _finest_level(network: PriorNet, image: Tensor, level: Tensor) -> Tensor:
    """A blind denoiser's cue. With the `level`, it tells how white the noise is."""
    if not network.limits_contrast:
        return estimate_noise(brightness(image))
    return robust_noise(brightness(image), most_flat=1).minimum(2 * level)


def _predicted(
    network: PriorNet, settings: Settings, image: Tensor, level: Tensor, cue: Tensor, views: range
) -> Prior:
    basis = Basis(image, settings.channels == image.shape[1] == 3)
    planes = basis.adjoint(image)
    # A blind colour model takes each plane of any other image as a grey picture.
    is_grey = image.shape[1] != settings.channels == 3
    size = 1 if is_grey else settings.channels
    groups = planes.shape[1] // size
    # The network has no units, and these keep it within the range of any precision.
    unit = NETWORK_UNIT * level if network.limits_contrast else spread_of(planes).hypot(level)
    unit = unit.detach().repeat_interleave(groups)
    inputs = planes.unflatten(1, (groups, size)).flatten(0, 1)
    inputs = inputs / per_sample(unit, inputs)
    level, cue = (value.repeat_interleave(groups) / unit for value in (level, cue))
    most = level * (LARGEST_BLIND_CORRECTION if settings.blind else LARGEST_CORRECTION)
    if is_grey:
        inputs, level, cue = (math.sqrt(3) * value for value in (inputs, level, cue))
        inputs = nn.functional.pad(inputs, (0, 0, 0, 0, 0, 2))

    def finished(maps: Tensor) -> Tensor:
        maps = maps[:, :1] / math.sqrt(3) if is_grey else maps
        # So an image without noise stays as it is, whatever it shows.
        maps = maps * (1 + (maps / per_sample(most, maps)) ** 2).rsqrt()
        return (maps * per_sample(unit, maps)).unflatten(0, (image.shape[0], groups)).flatten(1, 2)

    correction, weight = network(inputs, level, cue, views[0] % 8)
    for view in views[1:]:
        more = network(inputs, level, cue, view % 8)
        correction, weight = correction + more[0], weight + more[1]
    return Prior(basis, planes - finished(correction / len(views)), finished(weight / len(views)))


def _fitting(given: Measurements) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
    """The change `d` to an image `u` that minimises `‖d‖² + pull·‖A(u + d) − y‖²/‖A‖²`."""
    A, y = prepared(given.finite_operator), finite_part(given.y)
    is_exact = A.has_resolvent()
    A = A.with_resolvent() if is_exact else A

    def back(residual: Tensor, like: Tensor) -> Tensor:
        return A.adjoint(residual) if like.is_complex() else A.adjoint(residual).real

    def fitted(u: Tensor, pull: Tensor, guess: Tensor) -> Tensor:
        c = per_sample(pull * given.norm**-2, u)
        if is_exact:
            return A.resolvent(c * back(y - A(u), u), c)

        def normal(d: Tensor) -> Tensor:
            return (d + c * back(A(d), d)) / per_sample(1 + pull, d)

        left = (c * back(y - A(u + guess), u) - guess) / per_sample(1 + pull, u)
        return guess + conjugate_gradients(normal, left, FITTING_ITERATIONS)

    return fitted


def spread_of(x: Tensor) -> Tensor:
    """The standard deviation `(B,)` about each channel's mean."""
    return safe_sqrt(flat(squared(x - x.mean(tuple(range(2, x.ndim)), keepdim=True))).mean(1))


def zero_or_nan(x: Tensor) -> Tensor:
    return flat(x.detach() * 0).sum(1).real
