"""Reconstruction with weights that a network predicts once."""

import dataclasses
from importlib import resources
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchpd._batch import Scalar, largest, per_sample
from torchpd._checks import as_sample_weight, check_choice, check_count, check_sign, check_tensor
from torchpd._context import without_autocast
from torchpd._instance import Instance
from torchpd._linalg import conjugate_gradients
from torchpd._loop import Steps
from torchpd._problem import BoundProblem
from torchpd._result import Result
from torchpd._solve import UNROLLED
from torchpd._term import finite_part
from torchpd.functions._projections import magnitude
from torchpd.layers import _checkpoint
from torchpd.layers._filter_solver import FilterSolver
from torchpd.layers._measurements import Measurements
from torchpd.layers._noise import estimate_noise
from torchpd.layers._tv import BACKENDS, OPERATOR_BOOST, TVLayer
from torchpd.layers._weight_net import WeightNet
from torchpd.methods._base import Method
from torchpd.operators._differences import Gradient

PRETRAINED = ("denoise-gray", "denoise-color")
NOMINAL_NOISE = 0.01  # the unit of the weights when an operator comes without a noise level
FILTER_UNIT = 0.3  # of the noise level: about the threshold that suits the first filters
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
        self.solver: TVLayer | FilterSolver
        if filter_size is None:
            self.solver = TVLayer(
                iterations, None, isotropic, backend, per_iteration=True, backward=backward
            )
            responses, outputs = 2 * channels, channels if isotropic else 2 * channels
        else:
            if check_count("filter_size", filter_size, 3) % 2 == 0 or isotropic:
                raise ValueError(f"filter_size must be odd, and not isotropic; got {filter_size}")
            check_choice("backend", backend, BACKENDS)
            check_choice("backward", backward, UNROLLED)
            self.solver = FilterSolver(iterations, channels, filter_size, backward, backend)
            responses = outputs = len(self.solver.filters)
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
        with without_autocast(y):
            given, start, weight = self._predict(y, operator, noise)
            if isinstance(self.solver, TVLayer):
                return self.solver(y, **_tv_arguments(given, start, weight), iterations=iterations)
            instance, boost = self._filter_problem(given, start, weight)
            return given.finished(self.solver._unrolled(instance, iterations, boost))

    def solve(
        self,
        y: Tensor,
        operator: Any = None,
        *,
        noise: Scalar | None = None,
        iterations: int | None = None,
    ) -> Result:
        with without_autocast(y):
            given, start, weight = self._predict(y, operator, noise)
            if isinstance(self.solver, TVLayer):
                arguments = _tv_arguments(given, start, weight)
                return self.solver.solve(y, **arguments, iterations=iterations)
            instance, boost = self._filter_problem(given, start, weight)
            result = self.solver._solved(instance, iterations, boost)
            return dataclasses.replace(result, x=given.finished(result.x))

    def weights(self, y: Tensor, operator: Any = None, *, noise: Scalar | None = None) -> Tensor:
        """The predicted `w`: `(B, C, 1 or 2, H, W)` for differences, `(B, F, H, W)` for filters."""
        with without_autocast(y):
            given, _, weight = self._predict(y, operator, noise)
            return weight * per_sample(given.norm**2, weight)

    def _plan(self, y: Tensor, operator: Any) -> tuple[Method, BoundProblem, list[Steps]]:
        """The method, problem and steps of a call."""
        given, start, weight = self._predict(y, operator, None)
        if isinstance(self.solver, TVLayer):
            instance, boost = self.solver._instance(given, weight), self.solver._boost(given)
        else:
            instance, boost = self._filter_problem(given, start, weight)
        method, schedule = self.solver._plan(instance, boost)
        return method, instance.problem, schedule

    def _predict(
        self, y: Tensor, operator: Any, noise: Scalar | None
    ) -> tuple[Measurements, Tensor, Tensor]:
        """The measurements, the start, and the weights for an operator of norm 1."""
        if operator is None:
            check_tensor("y", y, "(B, C, H, W)", (4,))
        given = Measurements(y, operator, None)
        check_tensor("the operator's input", given.start, "(B, C, H, W)", (4,))
        batch, channels = given.start.shape[:2]
        if self.channels not in (1, channels):
            raise ValueError(f"this model takes {self.channels} channels, got {channels}")
        start = finite_part(given.start) if given.operator is None else self._smooth_start(given)
        level, groups = self._level(given, start, noise), channels // self.channels

        images = start.unflatten(1, (groups, self.channels)).flatten(0, 1)
        unit: Scalar
        if isinstance(self.solver, TVLayer):
            responses, unit = Gradient()(images).flatten(1, 2), 1.0
        else:
            size = self.solver.filters.shape[-1]
            inside = self.solver.inside(images)
            responses, unit = (
                self.solver.bank(images)(images) * (size * inside),
                inside * FILTER_UNIT,
            )
        if images.is_complex():
            images, responses = magnitude(images), magnitude(responses)
        level = level[:, None].expand(batch, groups).flatten()
        weight = self.network(images, responses.abs(), level) * (per_sample(level, images) * unit)
        weight = weight.unflatten(0, (batch, groups)).flatten(1, 2)
        if isinstance(self.solver, TVLayer):
            weight = weight.unflatten(1, (channels, weight.shape[1] // channels))
        return given, start, weight

    def _level(self, given: Measurements, start: Tensor, noise: Scalar | None) -> Tensor:
        if noise is not None:
            level = as_sample_weight("noise", check_sign("noise", noise), start).flatten()
            level = finite_part(level) / given.norm
        elif given.operator is None:
            level = estimate_noise(start)
        else:
            level = torch.full_like(given.norm, NOMINAL_NOISE)
        # The network divides by the level, and a clean image has none.
        return level.maximum(1e-5 * largest(start) + 1e-12)

    def _smooth_start(self, given: Measurements) -> Tensor:
        A, D, start = given.finite_operator._prepared(), Gradient(), given.start
        scale = per_sample(given.norm**-2, start)

        def normal(x: Tensor) -> Tensor:
            return scale * A.adjoint(A(x)) + self.smoothing * D.adjoint(D(x))

        return start + conjugate_gradients(normal, start - normal(start), START_ITERATIONS)

    def _filter_problem(
        self, given: Measurements, start: Tensor, weight: Tensor
    ) -> tuple[Instance, float]:
        assert isinstance(self.solver, FilterSolver)
        boost = 0.0 if given.operator is None else OPERATOR_BOOST
        return self.solver.instance(given, given.norm**-2, weight, start), boost


def _tv_arguments(given: Measurements, start: Tensor, weight: Tensor) -> dict[str, Any]:
    if given.operator is None:
        return {"weight": weight}
    weight = weight * per_sample(given.norm**2, weight)
    return {"operator": given.operator, "weight": weight, "x0": start}
