"""Reconstruction with weights that a network predicts once."""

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
from torchpd.operators._differences import Gradient

PRETRAINED = ("denoise-gray", "denoise-color")
NOMINAL_NOISE = 0.01  # of the image's peak: the level when an operator comes without one
# A model of the first release takes that peak to be 1, wherever the result can be of any use.
PLAUSIBLE_PEAKS = 1e-2, 1e3
START_ITERATIONS = 16


class LearnedTV(nn.Module):
    """`½‖operator(x) − y‖² + Σ w·|∇x|`, where a network of `width` channels predicts `w` from `y`.

    `w` is predicted once, so the problem is convex and more iterations converge. With
    `filter_size`, a learned bank of `channels·(filter_size² − 1)` filters replaces the
    differences. `channels=1` takes each channel of an image on its own; images may be complex.

    With an operator, the network sees, and the solver starts from, a few conjugate-gradient steps
    on `‖Ax − y‖²/‖A‖² + smoothing·‖∇x‖²`. `backend` and `backward` are as in `TVLayer`.
    """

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
        self.solver: Regulariser
        if filter_size is None:
            self.solver = TVLayer(
                iterations, None, isotropic, backend, per_iteration=True, backward=backward
            )
            responses, outputs = 2 * channels, channels if isotropic else 2 * channels
        else:
            if check_count("filter_size", filter_size, 3) % 2 == 0 or isotropic:
                raise ValueError(f"filter_size must be odd, and not isotropic; got {filter_size}")
            check_choice("backend", backend, IMAGE_BACKENDS)
            check_choice("backward", backward, UNROLLED)
            self.solver = FilterSolver(iterations, channels, filter_size, backward, backend)
            responses = outputs = channels * (filter_size**2 - 1)
        self.network = WeightNet(channels, responses, outputs, width)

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
        """The image `(B, C, H, W)`. `noise` is the standard deviation in `y`: a number or `(B,)`.

        Without it, a denoiser estimates the level; with an operator, the network works blind.
        Train and use a model the same way.
        """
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
        with without_autocast(y), without_reads():
            return self.solver.solved(*self._predict(y, operator, noise), iterations)

    def weights(self, y: Tensor, operator: Any = None, *, noise: Scalar | None = None) -> Tensor:
        """The predicted `w`: `(B, C, 1 or 2, H, W)` for differences, `(B, F, H, W)` for filters."""
        with without_autocast(y), without_reads():
            return self._predict(y, operator, noise)[1]

    def _predict(
        self, y: Tensor, operator: Any, noise: Scalar | None
    ) -> tuple[Measurements, Tensor]:
        """The measurements with their start, and the weights."""
        if operator is None:
            check_tensor("y", y, "(B, C, H, W)", (4,))
        given = Measurements(y, operator, None)
        check_tensor("the operator's input", given.start, "(B, C, H, W)", (4,))
        batch, channels = given.start.shape[:2]
        if self.channels not in (1, channels):
            raise ValueError(f"this model takes {self.channels} channels, got {channels}")
        if given.operator is not None:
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
