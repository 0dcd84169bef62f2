"""Reconstruction with weights that a network predicts once."""

import dataclasses
from collections.abc import Sequence
from importlib import resources
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchpd._backends.selection import IMAGE_BACKENDS
from torchpd._core.batch import Scalar, finite_part, largest, per_sample
from torchpd._core.checks import (
    as_sample_weight,
    check_choice,
    check_count,
    check_sign,
    check_tensor,
)
from torchpd._core.devices import without_reads
from torchpd._core.linalg import conjugate_gradients
from torchpd._core.term import prepared
from torchpd._core.tracing import without_autocast
from torchpd._result import Result
from torchpd._solve import UNROLLED
from torchpd.functions._projections import magnitude
from torchpd.layers import _checkpoint
from torchpd.layers._filter_solver import FilterSolver
from torchpd.layers._measurements import Measurements
from torchpd.layers._noise import estimate_noise
from torchpd.layers._regulariser import Regulariser
from torchpd.layers._tv import TVLayer
from torchpd.layers._weight_net import WeightNet
from torchpd.operators import MRI, Convolution, Downsample, Mask, Radon
from torchpd.operators._base import space_names
from torchpd.operators._differences import Gradient, as_spacing

PRETRAINED = ("denoise-gray", "denoise-color")
NOMINAL_NOISE = 0.01  # of the image's peak: the level when an operator comes without one
# A model of the first release takes that peak to be 1, wherever the result can be of any use.
PLAUSIBLE_PEAKS = 1e-2, 1e3
START_ITERATIONS = 16
BETWEEN_IMAGES = Convolution, Downsample, Mask, MRI, Radon


class LearnedTV(nn.Module):
    """`½‖operator(x) − y‖² + Σ w·|∇x|`, where a network of `width` channels predicts `w` from `y`.

    `w` is predicted once, so the problem is convex and more iterations converge. With
    `filter_size`, a learned bank of `channels·(filter_size² − 1)` filters replaces the
    differences. `channels=1` takes each channel of an image on its own; images may be complex.

    Images are `(B, C, H, W)`; with `dimensions=3` volumes `(B, C, D, H, W)`, and with `time=True`
    frames `(B, C, T, H, W)`. There is a map for each direction; isotropic TV has one for all of
    space, and one for time.

    With an operator, the network sees, and the solver starts from, filtered back-projection for
    CT, and otherwise a few conjugate-gradient steps on `‖Ax − y‖²/‖A‖² + smoothing·‖∇x‖²`.
    `spacing`, `backend` and `backward` are as in `TVLayer`.
    """

    dimensions, time = 2, False

    def __init__(
        self,
        iterations: int = 20,
        *,
        channels: int = 1,
        width: int = 24,
        filter_size: int | None = None,
        isotropic: bool = False,
        smoothing: float = 0.01,
        backend: str = "auto",
        backward: str = "unroll",
        dimensions: int = 2,
        time: bool = False,
        spacing: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        self.channels = check_count("channels", channels)
        self.smoothing = float(check_sign("smoothing", smoothing))
        self.settings: dict[str, Any] = {
            "iterations": check_count("iterations", iterations),
            "channels": self.channels,
            "width": check_count("width", width),
            "filter_size": filter_size,
            "isotropic": bool(isotropic),
            "smoothing": self.smoothing,
        }
        self.dimensions, self.time = check_count("dimensions", dimensions, 2), bool(time)
        axes, spacing = self.dimensions + self.time, as_spacing(spacing)
        if axes > 3:
            raise ValueError(
                f"LearnedTV takes images, volumes or images in time, got dimensions={dimensions} "
                f"and time={time}; TVLayer takes volumes in time"
            )
        if spacing is not None and len(spacing) != axes:
            raise ValueError(f"spacing needs an entry for each of {axes} axes, got {spacing}")
        if axes > 2 or spacing is not None:
            if filter_size is not None:
                raise ValueError("filter_size is for images: no dimensions=3, time or spacing")
            self.settings |= {"dimensions": self.dimensions, "time": self.time, "spacing": spacing}
        self.solver: Regulariser
        if filter_size is None:
            self.solver = TVLayer(
                iterations,
                None,
                isotropic,
                backend,
                per_iteration=True,
                backward=backward,
                spacing=spacing,
            )
            responses, outputs = axes * channels, channels * (1 + self.time if isotropic else axes)
        else:
            if check_count("filter_size", filter_size, 3) % 2 == 0 or isotropic:
                raise ValueError(f"filter_size must be odd, and not isotropic; got {filter_size}")
            check_choice("backend", backend, IMAGE_BACKENDS)
            check_choice("backward", backward, UNROLLED)
            self.solver = FilterSolver(iterations, channels, filter_size, backward, backend)
            responses = outputs = channels * (filter_size**2 - 1)
        self.network = WeightNet(channels, responses, outputs, width, axes)

    @classmethod
    def pretrained(cls, name: str, **options: str) -> Self:
        """The shipped "denoise-gray" or "denoise-color", for noise from 5/255 to 50/255."""
        check_choice("name", name, PRETRAINED)
        with resources.as_file(resources.files(__package__) / "weights" / f"{name}.pt") as path:
            return cls.load(path, **options)

    @classmethod
    def load(cls, path: Any, **options: str) -> Self:
        """The model in a checkpoint, on the CPU. `options` are `backend` and `backward`."""
        return _checkpoint.restore(cls, _checkpoint.read(path), path, options)

    def save(self, path: Any) -> None:
        """Write the settings and parameters, atomically."""
        _checkpoint.write(path, _checkpoint.contents(self, self.settings))

    @property
    def iterations(self) -> int:
        return self.solver.iterations

    def forward(
        self,
        y: Tensor,
        operator: Any = None,
        *,
        noise: Scalar | None = None,
        iterations: int | None = None,
    ) -> Tensor:
        """The image. `noise` is the standard deviation in `y`: a number or `(B,)`.

        Without it, a denoiser estimates the level; with an operator, the network works blind.
        Train and use a model the same way. One image `(C, H, W)` needs no batch axis, unless the
        operator is your own.
        """
        if self._lacks_batch(y, operator):
            return self.forward(y[None], operator, noise=noise, iterations=iterations)[0]
        with without_autocast(y), without_reads():
            return self.solver.reconstructed(*self._predict(y, operator, noise), iterations)

    def solve(
        self,
        y: Tensor,
        operator: Any = None,
        *,
        noise: Scalar | None = None,
        iterations: int | None = None,
    ) -> Result:
        """The same call, with the dual, the status and the residual."""
        if self._lacks_batch(y, operator):
            result = self.solve(y[None], operator, noise=noise, iterations=iterations)
            return dataclasses.replace(result, x=result.x[0], dual=result.dual[0])
        with without_autocast(y), without_reads():
            return self.solver.solved(*self._predict(y, operator, noise), iterations)

    def weights(self, y: Tensor, operator: Any = None, *, noise: Scalar | None = None) -> Tensor:
        """The predicted `w`: `(B, C, maps, *space)` for differences, `(B, F, H, W)` for filters."""
        if self._lacks_batch(y, operator):
            return self.weights(y[None], operator, noise=noise)[0]
        with without_autocast(y), without_reads():
            return self._predict(y, operator, noise)[1]

    def _lacks_batch(self, y: Any, operator: Any) -> bool:
        """Another operator may give a batch three axes."""
        is_known = operator is None or type(operator) in BETWEEN_IMAGES
        return (
            is_known and isinstance(y, Tensor) and y.ndim == 3 and self.dimensions + self.time == 2
        )

    def _predict(
        self, y: Tensor, operator: Any, noise: Scalar | None
    ) -> tuple[Measurements, Tensor]:
        """The measurements with their start, and the weights."""
        if operator is None:
            self._check_layout("y", y)
        given = Measurements(y, operator, None, self.solver.steps.filtered_start)
        self._check_layout("the operator's input", given.start)
        batch, channels = given.start.shape[:2]
        if self.channels not in (1, channels):
            raise ValueError(f"this model takes {self.channels} channels, got {channels}")
        if given.operator is not None and not given.is_filtered:
            given.start = self._smooth_start(given)
        start, groups = finite_part(given.start), channels // self.channels
        level = self._level(given, start, noise)[:, None].expand(batch, groups).flatten()

        images = start.unflatten(1, (groups, self.channels)).flatten(0, 1)
        responses, unit = self.solver.responses(images)
        if images.is_complex():
            images, responses = magnitude(images), magnitude(responses)
        maps = self.network(images, responses.abs(), level, not self.solver.steps.unit_free)
        if given.operator is not None:
            level = level * given.norm.expand(batch).repeat_interleave(groups) ** 2
        weight = (maps * (per_sample(level, images) * unit)).unflatten(0, (batch, groups))
        return given, self.solver.shaped(weight.flatten(1, 2), channels)

    def _check_layout(self, name: str, x: Tensor) -> None:
        layout = f"(B, C, {'T, ' * self.time}{space_names(self.dimensions)})"
        if (rank := 2 + self.time + self.dimensions) == 4 and getattr(x, "ndim", 0) == 5:
            layout += ", unless the model has dimensions=3 or time=True"
        check_tensor(name, x, layout, (rank,))

    def _level(self, given: Measurements, start: Tensor, noise: Scalar | None) -> Tensor:
        """The noise `(B,)`, in the units of the image."""
        if noise is not None:
            level = as_sample_weight("noise", check_sign("noise", noise), start).flatten()
            level = finite_part(level) / given.norm
        elif given.operator is None:
            level = estimate_noise(start)
        else:
            peak, (least, most) = given.peak, PLAUSIBLE_PEAKS
            if not self.solver.steps.unit_free:
                peak = torch.where((least < peak) & (peak < most), 1, peak)
            level = NOMINAL_NOISE * peak
        # The network divides by the level, and a clean image has none.
        return level.maximum(1e-5 * largest(start) + 1e-12)

    def _smooth_start(self, given: Measurements) -> Tensor:
        A, D, start = prepared(given.finite_operator), Gradient(), given.start
        scale = per_sample(given.norm**-2, start)

        def normal(x: Tensor) -> Tensor:
            return scale * A.adjoint(A(x)) + self.smoothing * D.adjoint(D(x))

        return start + conjugate_gradients(normal, start - normal(start), START_ITERATIONS)
