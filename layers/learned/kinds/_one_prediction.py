"""Models whose network predicts the weights of a regulariser once, from the measurements."""

from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor, nn

from torchpd._backends.selection import IMAGE_BACKENDS
from torchpd._core.batch import Scalar, finite_part, per_sample, squared
from torchpd._core.checks import check_choice
from torchpd._solve import UNROLLED
from torchpd.functions._projections import magnitude
from torchpd.layers._filter_solver import FilterSolver
from torchpd.layers._measurements import Measurements
from torchpd.layers.learned._own_network import weight_maps
from torchpd.layers.learned._settings import Settings
from torchpd.layers.learned._weight_net import WeightNet
from torchpd.layers.learned.kinds._base import Kind
from torchpd.layers.noise._levels import estimate_noise
from torchpd.layers.tv._layer import TVLayer

# Tuned, and stored models learned with them, so they cannot change.
NOMINAL_NOISE = 0.01  # of the image's peak: the level when an operator comes without one
PLAUSIBLE_PEAKS = 1e-2, 1e3  # between these, a model of format 1 takes the peak to be 1
# Tuned. TV that is stopped early scores better than its limit, so its stepsizes would learn to
# stand still. On every third step, the distance from the limit therefore counts 20 times.
SETTLING_PERIOD, SETTLING = 3, 20.0


class OnePrediction(Kind):
    """A kind whose network sees the start, and the responses of the solver's `D` to it."""

    def weights(self, given: Measurements, noise: Scalar | None) -> Tensor:
        # The network takes the image's channels in groups of its own number.
        (batch, channels), size = given.start.shape[:2], self.settings.channels
        groups = channels // size
        level = self.level(given, noise)[:, None].expand(batch, groups).flatten()
        images = finite_part(given.start).unflatten(1, (groups, size)).flatten(0, 1)
        responses, unit = self.solver._responses(images)
        if images.is_complex():
            images, responses = magnitude(images), magnitude(responses)
        network = cast(nn.Module, self.model.network)
        count = size * (1 + self.settings.time) if self.settings.isotropic else responses.shape[1]
        sees_level = not self.solver.steps.unit_free
        maps = weight_maps(network, count, images, responses, level, sees_level)
        if given.operator is not None:
            level = level * given.norm.expand(batch).repeat_interleave(groups) ** 2
        weight = (maps * (per_sample(level, images) * unit)).unflatten(0, (batch, groups))
        return self.solver._shaped(weight.flatten(1, 2), channels)

    def assumed_level(self, given: Measurements, start: Tensor) -> Tensor:
        if given.operator is None:
            return estimate_noise(start)
        peak, (least, most) = given.peak, PLAUSIBLE_PEAKS
        if not self.solver.steps.unit_free:
            peak = torch.where((least < peak) & (peak < most), 1, peak)
        return NOMINAL_NOISE * peak


class WeightedTV(OnePrediction):
    """`D` takes differences along each axis."""

    @staticmethod
    def claims(settings: Settings) -> bool:
        return True

    def modules(self, backend: str, backward: str) -> dict[str, nn.Module]:
        s = self.settings
        solver = TVLayer(
            s.iterations,
            None,
            s.isotropic,
            backend,
            per_iteration=True,
            backward=backward,
            spacing=s.spacing,
        )
        maps = 1 + s.time if s.isotropic else s.axes
        network = WeightNet(s.channels, s.axes * s.channels, maps * s.channels, s.width, s.axes)
        network.follows_responses = not s.isotropic
        return {"solver": solver, "network": network}

    @property
    def follows_responses(self) -> bool:
        return getattr(self.model.network, "follows_responses", False)

    def depth_factors(self) -> tuple[int, ...]:
        # TV converges more slowly than filters, and costs less. Maps that follow the responses
        # have no penalty, so they train deep on most steps.
        return (1, 4, 4, 10) if self.follows_responses else (1, 1, 10)

    def penalty(self, step: int, x: Tensor, solve: Callable[[int], Tensor]) -> Tensor | float:
        if step % SETTLING_PERIOD or self.follows_responses:
            return 0.0
        with torch.no_grad():
            limit = solve(10 * self.depth(step))
        return SETTLING * squared(x - limit)


class WeightedFilters(OnePrediction):
    """`D` is a learned bank of filters."""

    @staticmethod
    def claims(settings: Settings) -> bool:
        return settings.filter_size is not None

    def check(self) -> None:
        if not self.settings.is_planar:
            raise ValueError("filter_size is for images: no dimensions=3, time or spacing")
        super().check()
        size = cast(int, self.settings.filter_size)
        if size % 2 == 0 or self.settings.isotropic:
            raise ValueError(f"filter_size must be odd, and not isotropic; got {size}")

    def modules(self, backend: str, backward: str) -> dict[str, nn.Module]:
        check_choice("backend", backend, IMAGE_BACKENDS)
        check_choice("backward", backward, UNROLLED)
        s = self.settings
        solver = FilterSolver(s.iterations, s.channels, cast(int, s.filter_size), backward, backend)
        filters = len(solver.filters)
        return {"solver": solver, "network": WeightNet(s.channels, filters, filters, s.width)}
