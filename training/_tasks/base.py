"""What a task is. To add one, subclass `Task` in a file of its own and list it in `TASKS`."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from types import EllipsisType
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Generator, Size, Tensor

from torchpd._core.batch import per_sample
from torchpd.operators import MRI, Convolution, Mask, Operator
from torchpd.training._io import axes, survey
from torchpd.training._io.folders import Reading
from torchpd.training._io.images import check_finite
from torchpd.training._io.pixels import Array
from torchpd.training._io.raster import Raster, Say

Window = tuple[EllipsisType | slice, ...]
# Training options for any model with stages; tuned on the shipped ones.
STAGED_DEFAULTS: dict[str, Any] = {"iterations": 16, "filter_size": 0, "smoothing": 0.01}
STAGED_DEFAULTS |= {"stages": 8, "width": 48, "patch": 80, "batch_size": 5, "lr": 0.003}


class Simulation(NamedTuple):
    """Measurements `y` of the `truth`, with noise of deviation `noise` `(B,)`."""

    y: Tensor
    operator: Operator | None
    truth: Tensor
    noise: Tensor


@dataclass(frozen=True)
class FileOptions(Reading):
    """What the user says of the files to restore.

    `noise` is in 255ths and `arc` in degrees. `weight`, `coils` and `centre` may be "auto".
    """

    volume: bool = False
    noise: float | None = None
    weight: float | str | None = None
    mask: Path | None = None
    coils: Path | None = None
    size: int | None = None
    centre: float | str | None = None
    arc: float | None = None
    air: float | None = None
    source_distance: float | None = None
    detector_distance: float | None = None
    spacing: float | None = None
    centre_row: float | None = None
    clockwise: bool | None = None


@dataclass(frozen=True)
class Measured:
    """The measurements of one image or volume in a file, scaled to about [0, 1]."""

    y: Tensor  # (C, [Z,] H, W)
    noise: Tensor  # (C,)
    weight: float | None = None  # of classical TV
    mask: Tensor | None = None  # shaped like y
    coils: Tensor | None = None  # shaped like y
    spacing: tuple[float, ...] | None = None  # of a volume's voxels
    has_coils: bool = False  # the channels are coils
    is_3d: bool = False  # k-space is transformed along its depth too
    noise_is_floor: bool = False  # the noise is still to be estimated, and is at least `noise`

    def channels(self, part: slice) -> "Measured":
        return dataclasses.replace(self.within((part,)), noise=self.noise[part])

    def within(self, window: Window) -> "Measured":
        mask = None if self.mask is None else self.mask[window]
        return dataclasses.replace(self, y=self.y[window], mask=mask)


@dataclass(frozen=True)
class Task(ABC):
    """A forward model: its operator, its simulation, its form in a file, and its tiling.

    The fields of a subclass are its settings. Each is an option of the command, and a run stores
    it. Only `name` and `operator` are required; the rest suits measurements that are images.
    """

    name: ClassVar[str]
    # The options that only this task and its like take: its settings, and those of `FileOptions`.
    options: ClassVar[tuple[str, ...]] = ()
    # Training options; tuned for each task. `noise` is a range in 255ths.
    defaults: ClassVar[dict[str, Any]] = {
        "noise": (1.0, 4.0),
        "iterations": 10,
        "filter_size": 5,
        "smoothing": 0.02,
    }

    is_denoising: ClassVar[bool] = False  # the operator is the identity
    is_scan: ClassVar[bool] = False  # the measurements are no image, and have arbitrary units
    is_masked: ClassVar[bool] = False  # a mask says which entries were measured
    fills_gaps: ClassVar[bool] = False  # pixels without data are filled in, not kept
    takes_complex: ClassVar[bool] = False
    takes_volumes: ClassVar[bool] = True
    takes_pairs: ClassVar[bool] = True  # it can train on pairs of image files
    plane: ClassVar[str] = "YX"  # the axes of the measurements of one image
    axis_of_views: ClassVar[int] = -2  # in what the operator of a CT scan gives

    only_trains: ClassVar[bool] = False  # it trains a model with stages, for use in other tasks
    used_for: ClassVar[str | None] = None  # the one task that such a model restores, if not all
    is_blind: ClassVar[bool] = False  # its model estimates the noise by itself
    may_turn: ClassVar[bool] = True  # a pair stays a pair when both images are flipped or turned
    batch_factor: ClassVar[int] = 1  # a step draws this many times the batch size

    # The operator

    @abstractmethod
    def operator(self, size: Size, generator: Generator, device: torch.device) -> Operator | None:
        """For images of `size`, or None for the identity. Any randomness is `generator`'s."""

    def operator_of(self, y: Tensor) -> Operator | None:
        """For a batch `y` that was measured, not simulated."""
        return self.operator(y.shape[2:], Generator(), y.device)

    def operator_in_file(self, y: Tensor, given: Measured) -> Operator | None:
        """For `y`, which is `given.y` as a batch of one on its device."""
        return self.operator_of(y)

    @property
    def magnification(self) -> int:
        """How many times wider the image is than its measurements."""
        return 1

    # Simulation

    def cropped_to_fit(self, image: Tensor) -> Tensor:
        """`image` `(C, H, W)`, cut to a size that the operator takes."""
        height, width = (side - side % self.magnification for side in image.shape[1:])
        return image[:, :height, :width]

    def measure(self, images: Tensor, noise: Tensor, generator: Generator) -> Simulation:
        """`operator(images)` plus Gaussian noise of deviation `noise` `(B,)`."""
        operator = self.operator(images.shape[2:], generator, images.device)
        y = images if operator is None else operator(images)
        errors = torch.randn(y.shape, dtype=y.dtype, generator=generator).to(y.device)
        # What was not measured has no noise.
        if isinstance(operator, Mask):
            errors = operator(errors)
        elif isinstance(operator, MRI):
            errors = errors * (y != 0)
        return Simulation(y + per_sample(noise, y) * errors, operator, images, noise)

    def for_step(self, generator: Generator) -> "Task":
        """The task of one training step."""
        return self

    def simulate(self, images: Tensor, noise: Tensor, generator: Generator) -> Simulation:
        """A training batch, which may vary more than the measurements that a model is scored on."""
        return self.measure(images, noise, generator)

    def typical_noise(self, low: float, high: float) -> float:
        """The level, in 255ths, at which to score a model that trained on this range."""
        return (low + high) / 2

    # Its form in a file

    @property
    def needs_true_zero(self) -> bool:
        """Whether adding a constant to the measurements would change the problem."""
        return self.is_scan

    def with_axes(self, raster: Raster, options: FileOptions, note: Say) -> Raster:
        """`raster` with a name for each axis. A guess is told to `note`."""
        raster = axes.named(raster, options.axes, note)
        return raster if options.axes else survey.without_false_alpha(raster, note)

    def check_depth(self, raster: Raster, is_volume: bool) -> None:  # noqa: B027
        """Raise a `Refusal` if `raster` cannot be restored as a volume, or plane by plane."""

    def for_file(self, raster: Raster, planes: Iterable[Array], options: FileOptions) -> "Task":
        """For a scan: the task with the geometry of `raster`, given some `planes`, middle first."""
        return self

    def measurements_in(self, raster: Raster, block: Array) -> Array:
        """For a scan: what the operator gives, from a `block` of `raster`. A NaN is left out."""
        check_finite(raster, block)
        return block

    def direct_image(self, path: Path, block: Array, is_3d: bool, device: torch.device) -> Tensor:
        """For a scan: a quick image of such a `block`, which gives the result's range."""
        return torch.tensor(block)

    def spacing_in(self, raster: Raster) -> Mapping[str, float] | None:
        """The size of the image's pixels, by axis."""
        return raster.metadata.spacing

    def result_of(self, x: Tensor) -> Tensor:
        """The part of a solution that is written."""
        return x

    def result_axes(self, names: str) -> str:
        """The axes of the result, for measurements with these."""
        return names

    # Tiling

    def is_local(self, given: Measured, overlap: int) -> bool:
        """Whether measurements over `overlap + reach` pixels away leave a pixel all but alone."""
        return False

    @property
    def reach(self) -> int:
        """The width in pixels over which the operator spreads a point."""
        return 0

    def blur_of_larger_scene(self, y: Tensor, device: torch.device) -> Convolution | None:
        """If `y` looks like a crop of a blurred scene, the operator from that scene to `y`."""
        return None
