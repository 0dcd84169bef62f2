"""Reconstruction with weights that a network predicts."""

import dataclasses
import math
import warnings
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
from torchpd._core.tracing import without_autocast
from torchpd._engine.method_plan import MethodPlan
from torchpd._result import Result
from torchpd._solve import UNROLLED
from torchpd.functions._projections import magnitude
from torchpd.layers import _checkpoint
from torchpd.layers._anchored_tv import AnchoredTV, Prior
from torchpd.layers._filter_solver import FilterSolver
from torchpd.layers._measurements import Measurements
from torchpd.layers._noise import estimate_noise, grain_of, noise_in_measurements, robust_noise
from torchpd.layers._prior_net import PriorNet
from torchpd.layers._regulariser import Regulariser
from torchpd.layers._smooth_fit import smooth_fit
from torchpd.layers._stages import Parts, Stages
from torchpd.layers._tv import TVLayer
from torchpd.layers._weight_net import WeightNet
from torchpd.operators import MRI, Convolution, Downsample, Mask, Radon
from torchpd.operators._base import space_names
from torchpd.operators._differences import as_spacing

PRETRAINED = ("camera", "restore-gray", "restore-color", "denoise-gray", "denoise-color")
NOMINAL_NOISE = 0.01  # of the image's peak: the level when an operator comes without one
# A model of the first release takes that peak to be 1, wherever the result can be of any use.
PLAUSIBLE_PEAKS = 1e-2, 1e3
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

    With `stages`, one model serves any operator. The network sees only the current image, that
    many times, and gives weights and an anchor `z`. The last prediction fixes the convex problem
    `α/2·‖operator(x) − y‖² + ½‖x − z‖² + Σ w·|∇x|`, which `iterations` steps solve. It is the mean
    over `views` (1 to 8) orientations of the image. A `blind` model denoises noise of any
    spectrum; it measures a level at two scales, and takes that as a hint. `gated=False` gives a
    staged model a network of half the size, which is twice as fast and less accurate.
    """

    dimensions, time = 2, False
    stages, views, blind = 0, 1, False
    _only_denoises: str | None = None  # the name of a shipped model that learned no operator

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
        stages: int | None = None,
        views: int = 1,
        blind: bool = False,
        gated: bool = True,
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
        self.network: nn.Module
        if stages is not None:
            self._build_stages(stages, views, blind, bool(gated), backend, backward)
            return
        if views != 1 or blind:
            raise ValueError("views and blind are for a model with stages")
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

    def _build_stages(
        self, stages: int, views: int, blind: bool, gated: bool, backend: str, backward: str
    ) -> None:
        if self.settings["filter_size"] or self.settings["isotropic"] or "time" in self.settings:
            raise ValueError(
                "stages are for anisotropic TV on images: no filter_size, isotropic, "
                "dimensions=3, time or spacing"
            )
        self.stages, self.blind = check_count("stages", stages), bool(blind)
        self.views = check_count("views", views)
        if self.views > 8:
            raise ValueError(f"an image has 8 orientations, so views is at most 8; got {views}")
        self.settings |= {"stages": self.stages, "views": self.views, "blind": self.blind}
        self.settings["gated"] = gated
        self.solver = AnchoredTV(self.settings["iterations"], backend, backward)
        self.network = PriorNet(self.channels, self.settings["width"], gated)
        self.schedule = Stages(self.stages)

    @classmethod
    def pretrained(cls, name: str, **options: str) -> Self:
        """A shipped model. `options` are `backend` and `backward`.

        "camera" denoises photographs and micrographs without a level. "restore-gray" and
        "restore-color" take any operator, or none. "denoise-gray" and "denoise-color" are the
        first release's, for white noise from 5/255 to 50/255.
        """
        check_choice("name", name, PRETRAINED)
        with resources.as_file(resources.files(__package__) / "weights" / f"{name}.pt") as path:
            model = cls.load(path, **options).float()  # some are stored in half precision
        model._only_denoises = None if name.startswith("restore") else name
        return model

    @classmethod
    def load(cls, path: Any, **options: str) -> Self:
        """The model in a checkpoint, on the CPU. `options` are `backend` and `backward`."""
        return _checkpoint.restore(cls, _checkpoint.read(path), path, options)

    def save(self, path: Any) -> None:
        """Write the settings and parameters, atomically."""
        _checkpoint.write(path, _checkpoint.contents(self, self.settings))

    @property
    def iterations(self) -> int:
        """The depth that a call runs to by default; with stages, that of the last."""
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

        Without it the level is estimated. Only a model without stages, given an operator, works
        without one instead; train and use that the same way. One image `(C, H, W)` needs no batch
        axis, unless the operator is your own.
        """
        if self._lacks_batch(y, operator):
            return self.forward(y[None], operator, noise=noise, iterations=iterations)[0]
        with without_autocast(y):
            given = self._measured(y, operator)
            if isinstance(self.solver, AnchoredTV):
                return self.solver.image(given, self._prior(given, noise), iterations)
            return self.solver.reconstructed(given, self._weights(given, noise), iterations)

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
        with without_autocast(y):
            given = self._measured(y, operator)
            if isinstance(self.solver, AnchoredTV):
                return self.solver.result(given, self._prior(given, noise), iterations)
            return self.solver.solved(given, self._weights(given, noise), iterations)

    def weights(self, y: Tensor, operator: Any = None, *, noise: Scalar | None = None) -> Tensor:
        """The last `w`: `(B, C, maps, *space)` for differences, `(B, F, H, W)` for filters."""
        if self._lacks_batch(y, operator):
            return self.weights(y[None], operator, noise=noise)[0]
        with without_autocast(y):
            given = self._measured(y, operator)
            return self._prior(given, noise).weight if self.stages else self._weights(given, noise)

    def _plan(self, y: Tensor, operator: Any) -> MethodPlan:
        """The steps of the last stage."""
        given = self._measured(y, operator)
        if isinstance(self.solver, AnchoredTV):
            return self.solver.stated(given, self._prior(given, None))[1]
        return self.solver.planned(given, self._weights(given, None))[1]

    def _lacks_batch(self, y: Any, operator: Any) -> bool:
        """Another operator may give a batch three axes."""
        is_known = operator is None or type(operator) in BETWEEN_IMAGES
        return (
            is_known and isinstance(y, Tensor) and y.ndim == 3 and self.dimensions + self.time == 2
        )

    def _measured(self, y: Tensor, operator: Any) -> Measurements:
        """The measurements with their start."""
        if operator is None:
            self._check_layout("y", y)
        elif self._only_denoises is not None and not torch.compiler.is_compiling():
            other = "restore-color" if self.channels == 3 else "restore-gray"
            warnings.warn(
                f"{self._only_denoises!r} learned to denoise only, and with an operator may do "
                f"worse than classical TV; use LearnedTV.pretrained({other!r})",
                stacklevel=5,
            )
        given = Measurements(y, operator, None, self.solver.steps.filtered_start)
        self._check_layout("the operator's input", given.start)
        channels = given.start.shape[1]
        if self.channels not in (1, channels) and not (self.blind and self.channels == 3):
            raise ValueError(f"this model takes {self.channels} channels, got {channels}")
        if given.operator is not None and not given.is_filtered:
            given.start = smooth_fit(given, given.start, self.smoothing, bool(self.stages))
        return given

    def _prior(self, given: Measurements, noise: Scalar | None) -> Prior:
        assert isinstance(self.network, PriorNet) and isinstance(self.solver, AnchoredTV)
        level = self._level(given, finite_part(given.start), noise)
        if noise is not None and given.y.is_complex():
            level = level / math.sqrt(2)  # in each part
        parts = Parts(self.network, self.solver, self.channels, self.views, self.blind)
        prior: Prior = self.schedule(parts, given, level)
        return prior

    def _weights(self, given: Measurements, noise: Scalar | None) -> Tensor:
        batch, channels = given.start.shape[:2]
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
        return self.solver.shaped(weight.flatten(1, 2), channels)

    def _check_layout(self, name: str, x: Tensor) -> None:
        layout = f"(B, C, {'T, ' * self.time}{space_names(self.dimensions)})"
        if (rank := 2 + self.time + self.dimensions) == 4 and getattr(x, "ndim", 0) == 5:
            layout += ", unless the model has dimensions=3 or time=True"
        check_tensor(name, x, layout, (rank,))

    def _level(self, given: Measurements, start: Tensor, noise: Scalar | None) -> Tensor:
        """The noise `(B,)`, in the units of the image."""
        robust = isinstance(self.network, PriorNet) and self.network.limits_contrast
        if noise is not None:
            level = as_sample_weight("noise", check_sign("noise", noise), start).flatten()
            level = finite_part(level) / given.norm
        elif given.operator is None:
            white = robust_noise if robust else estimate_noise
            level = grain_of(start, robust).level if self.blind else white(start)
        elif self.stages:
            level = noise_in_measurements(given) / given.norm
        else:
            peak, (least, most) = given.peak, PLAUSIBLE_PEAKS
            if not self.solver.steps.unit_free:
                peak = torch.where((least < peak) & (peak < most), 1, peak)
            level = NOMINAL_NOISE * peak
        # The network divides by the level, and a clean image has none.
        return level.maximum((1e-12 if robust else 1e-5) * largest(start) + 1e-12)
