"""What the learned models share: their call, their settings and their checkpoints."""

import dataclasses
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchpd._core.batch import Scalar
from torchpd._core.checks import check_tensor
from torchpd._core.tracing import without_autocast
from torchpd._engine.method_plan import MethodPlan
from torchpd._result import Result
from torchpd.layers._measurements import Measurements
from torchpd.layers._smooth_fit import smooth_fit
from torchpd.layers._unrolled import Unrolling
from torchpd.layers.learned import _checkpoint
from torchpd.layers.learned._settings import Settings
from torchpd.layers.learned.kinds import Kind
from torchpd.layers.noise._consistency import make_consistent
from torchpd.operators import MRI, Convolution, Downsample, Mask, Radon
from torchpd.operators._base import space_names

BETWEEN_IMAGES = Convolution, Downsample, Mask, MRI, Radon


def setting(name: str, may_change: bool = False) -> Any:
    """An attribute that lives in the settings, so that a checkpoint keeps a change to it."""

    def change(model: "Model", value: object) -> None:
        changes: dict[str, Any] = {name: value}
        settings = dataclasses.replace(model._settings, **changes)
        type(model._kind)(model, settings).check()
        model._settings = settings

    def read(model: "Model") -> object:
        return getattr(model._settings, name)

    return property(read, change if may_change else None, doc=f"The argument `{name}`.")


class Model(nn.Module, ABC):
    """A network, and the convex problem that it states. Its `Kind` says how."""

    _stored_as: ClassVar[str]  # its name in a checkpoint, which a subclass keeps
    _arguments: ClassVar[tuple[str, ...]]  # the settings that its constructor takes
    solver: Unrolling
    network: nn.Module
    channels, dimensions, time = setting("channels"), setting("dimensions"), setting("time")
    smoothing, views, blind = setting("smoothing"), setting("views"), setting("blind")
    _only_denoises: str | None = None  # the name of a shipped model that learned no operator

    def __init__(self, settings: Settings, backend: str, backward: str) -> None:
        super().__init__()
        self._settings = settings
        self._kind.check()
        for name, module in self._kind.modules(backend, backward).items():
            self.add_module(name, module)
        self._built_network = type(self.network)  # any other is the user's, and needs their code

    @classmethod
    def load(cls, path: str | os.PathLike[str], **options: Any) -> Self:
        """The model in a checkpoint, on the CPU.

        Args:
            path: A file that `save` or a training run wrote, in any release.
            **options: `backend` and `backward`. A file holds no code, so a model with your own
                network needs a new one of its class, as `network`, to take the stored weights.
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
        return {name: getattr(self._settings, name) for name in self._arguments}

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
            x = self._kind.image(self._measured(y, operator), noise, iterations)
        return make_consistent(x, y, operator, noise=noise) if self._settings.consistent else x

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
            return result._restated(x=result.x[0], dual=result.dual[0])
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

    @property
    @abstractmethod
    def _kind(self) -> Kind:
        """What the model does."""

    @contextmanager
    def _in_training(self) -> Iterator[None]:
        """Patches have random orientations, so more views would only cost time. And the loss should
        see what the network gets wrong, which a projection would hide."""
        settings = self._settings
        self._settings = dataclasses.replace(settings, views=1, consistent=False)
        self._only_denoises = None  # a shipped denoiser learns whatever this task is
        try:
            yield
        finally:
            self._settings = settings

    def _plan(self, y: Tensor, operator: Any) -> MethodPlan:
        return self._kind.plan(self._measured(y, operator))

    def _lacks_batch(self, y: object, operator: object) -> bool:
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
            fills = self._kind.fills_holes and given.start.ndim == 4
            given.start = smooth_fit(given, given.start, self.smoothing, fills)
        return given

    def _check_layout(self, name: str, x: Tensor) -> None:
        layout = f"(B, C, {'T, ' * self.time}{space_names(self.dimensions)})"
        if (rank := 2 + self._settings.axes) == 4 and getattr(x, "ndim", 0) == 5:
            layout += ", unless the model has dimensions=3 or time=True"
        check_tensor(name, x, layout, (rank,))
