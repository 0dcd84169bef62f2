"""Reconstruction with a convex problem that a network states."""

import dataclasses
import os
import warnings
from collections.abc import Sequence
from importlib import resources
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchpd._core.batch import Scalar
from torchpd._core.checks import check_choice, check_tensor
from torchpd._core.tracing import without_autocast
from torchpd._engine.method_plan import MethodPlan
from torchpd._engine.preconditioning import METRICS
from torchpd._result import Result
from torchpd.layers import _legacy
from torchpd.layers._measurements import Measurements
from torchpd.layers._smooth_fit import smooth_fit
from torchpd.layers._unrolled import Unrolling
from torchpd.layers.learned import _checkpoint
from torchpd.layers.learned._settings import Settings
from torchpd.layers.learned.kinds import KINDS, Kind
from torchpd.operators import MRI, Convolution, Downsample, Mask, Radon
from torchpd.operators._base import space_names

PRETRAINED = ("camera", "restore-gray", "restore-color", "denoise-gray", "denoise-color")
BETWEEN_IMAGES = Convolution, Downsample, Mask, MRI, Radon


def _setting(name: str, may_change: bool = False) -> Any:
    """An attribute that lives in the settings, so that a checkpoint keeps a change to it."""

    def change(model: "LearnedTV", value: object) -> None:
        changes: dict[str, Any] = {name: value}
        settings = dataclasses.replace(model._settings, **changes)
        type(model._kind)(model, settings).check()
        model._settings = settings

    def read(model: "LearnedTV") -> Any:
        return getattr(model._settings, name)

    return property(read, change if may_change else None, doc=f"The argument `{name}`.")


class LearnedTV(nn.Module):
    """Image reconstruction by a convex problem whose weights a network predicts.

    By default the network predicts `w` once, from `y`, and the layer minimises

        ½‖operator(x) − y‖² + Σ w·|∇x|.

    With `filter_size`, learned filters replace the differences `∇`. With `stages`, the network sees
    only the current image, so one model serves any operator. Its last prediction gives `w` and an
    anchor image `z`, and the layer minimises

        α/2·‖operator(x) − y‖² + ½‖x − z‖² + Σ w·|∇x|.

    Either problem is convex and fixed, so more iterations converge to its minimiser.

    Args:
        iterations: How many steps solve the convex problem.
        channels: The channels of an image. With 1, each channel of any image is taken on its own.
        width: The channels of the network's first level.
        filter_size: The odd side of `channels·(filter_size² − 1)` learned filters, or None for TV.
        isotropic: Whether all directions in space share one weight map and one norm.
        smoothing: With an operator, the start is a few conjugate-gradient steps on
            `‖Ax − y‖²/‖A‖² + smoothing·‖∇x‖²`. CT starts from filtered back-projection instead.
        backend: As in `TVLayer`.
        backward: As in `TVLayer`.
        dimensions: 2 for images `(B, C, H, W)`, or 3 for volumes `(B, C, D, H, W)`.
        time: Whether images are frames `(B, C, T, H, W)`. Time gets a weight map of its own.
        spacing: The size of a pixel along each axis, as in `TVLayer`.
        stages: How many times the prior is predicted again from the current image.
        views: Over how many orientations of the image, 1 to 8, the last prediction is averaged.
            It can be changed later, as `model.views = 1`.
        blind: Whether a staged model denoises noise of any spectrum. It then takes the level as a
            hint only.
        gated: With False, a staged model has half the parameters. It is then twice as fast, and
            less accurate.
        metric: As in `TVLayer`.

    Example:
        >>> model = LearnedTV.pretrained("restore-gray")
        >>> y = 0.5 + 0.1 * torch.randn(1, 1, 32, 32)
        >>> bool(model(y, noise=0.1).std() < 0.02)
        True
    """

    solver: Unrolling
    network: nn.Module
    channels, dimensions, time = _setting("channels"), _setting("dimensions"), _setting("time")
    smoothing = _setting("smoothing", may_change=True)
    views, blind = _setting("views", may_change=True), _setting("blind", may_change=True)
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
        metric: str = "auto",
    ) -> None:
        super().__init__()
        arguments = locals()
        self._settings = Settings(
            **{f.name: arguments[f.name] for f in dataclasses.fields(Settings)}
        )
        self._kind.check()
        for name, module in self._kind.modules(backend, backward).items():
            self.add_module(name, module)
        check_choice("metric", metric, METRICS)
        if metric == "identity":  # a checkpoint tells this by its parameters, not by its settings
            self.solver.steps.set_metric(False)

    @classmethod
    def pretrained(cls, name: str, **options: str) -> Self:
        """A shipped model.

        Args:
            name: "camera" denoises photographs and micrographs without a level. "restore-gray" and
                "restore-color" take any operator, or none. "denoise-gray" and "denoise-color" are
                the first release's, for white noise from 5/255 to 50/255.
            **options: `backend` and `backward`.
        """
        check_choice("name", name, PRETRAINED)
        with resources.as_file(
            resources.files("torchpd.layers") / "weights" / f"{name}.pt"
        ) as path:
            model = cls.load(path, **options).float()  # some are stored in half precision
        model._only_denoises = None if name.startswith("restore") else name
        return model

    @classmethod
    def load(cls, path: str | os.PathLike[str], **options: str) -> Self:
        """The model in a checkpoint, on the CPU.

        Args:
            path: A file that `save` or a training run wrote, in any release.
            **options: `backend` and `backward`.
        """
        return _checkpoint.restore(cls, _checkpoint.read(path), path, options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the settings and parameters.

        Args:
            path: The file. It is replaced only once the new one is whole.
        """
        _checkpoint.write(path, _checkpoint.contents(self, self.settings))

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that build this model again."""
        return dataclasses.asdict(self._settings)

    @property
    def stages(self) -> int:
        """The number of stages, and 0 for a model without."""
        return self._settings.stages or 0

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
        """Reconstruct images.

        Args:
            y: The measurements `(B, ...)`, real or complex. One image `(C, H, W)` needs no batch
                axis, unless the operator is your own.
            operator: The linear map from images to measurements, or None for denoising.
            noise: The standard deviation in `y`: a number or `(B,)`. Without it the level is
                estimated. Only a model without stages, given an operator, assumes a nominal level
                instead; train and use such a model the same way.
            iterations: Another depth for this call.
        """
        if self._lacks_batch(y, operator):
            return self.forward(y[None], operator, noise=noise, iterations=iterations)[0]
        with without_autocast(y):
            return self._kind.image(self._measured(y, operator), noise, iterations)

    def solve(
        self,
        y: Tensor,
        operator: Any = None,
        *,
        noise: Scalar | None = None,
        iterations: int | None = None,
    ) -> Result:
        """The same call as `forward`, with the dual, the status and the residual.

        Args:
            y: The measurements.
            operator: The linear map, or None.
            noise: The standard deviation in `y`.
            iterations: Another depth for this call.
        """
        if self._lacks_batch(y, operator):
            result = self.solve(y[None], operator, noise=noise, iterations=iterations)
            return dataclasses.replace(result, x=result.x[0], dual=result.dual[0])
        with without_autocast(y):
            return self._kind.result(self._measured(y, operator), noise, iterations)

    def weights(self, y: Tensor, operator: Any = None, *, noise: Scalar | None = None) -> Tensor:
        """The last `w`: `(B, C, maps, *space)` for differences, `(B, F, H, W)` for filters.

        Args:
            y: The measurements.
            operator: The linear map, or None.
            noise: The standard deviation in `y`.
        """
        if self._lacks_batch(y, operator):
            return self.weights(y[None], operator, noise=noise)[0]
        with without_autocast(y):
            return self._kind.weights(self._measured(y, operator), noise)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_settings" not in state:
            state["_settings"] = Settings(**_legacy.settings_of_pickle(state))
        super().__setstate__(state)

    @property
    def _kind(self) -> Kind:
        claiming = [kind for kind in KINDS if kind.claims(self._settings)]
        return claiming[0](self, self._settings)

    def _plan(self, y: Tensor, operator: Any) -> MethodPlan:
        return self._kind.plan(self._measured(y, operator))

    def _lacks_batch(self, y: Any, operator: Any) -> bool:
        """Another operator may give a batch three axes."""
        is_known = operator is None or type(operator) in BETWEEN_IMAGES
        return is_known and isinstance(y, Tensor) and y.ndim == 3 and self._settings.axes == 2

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
            given.start = smooth_fit(given, given.start, self.smoothing, self._kind.fills_holes)
        return given

    def _check_layout(self, name: str, x: Tensor) -> None:
        layout = f"(B, C, {'T, ' * self.time}{space_names(self.dimensions)})"
        if (rank := 2 + self._settings.axes) == 4 and getattr(x, "ndim", 0) == 5:
            layout += ", unless the model has dimensions=3 or time=True"
        check_tensor(name, x, layout, (rank,))
