"""The arguments that define a learned model. A checkpoint stores them."""

from collections.abc import Sequence
from dataclasses import dataclass

from torchpd._core.checks import check_count, check_sign
from torchpd.operators._differences import as_spacing

ORIENTATIONS = 8  # derived: the rotations and reflections of a square


@dataclass(frozen=True)
class Settings:
    """Checked as far as they are common to all kinds of model, and made plain Python values."""

    iterations: int
    channels: int
    width: int
    filter_size: int | None
    isotropic: bool
    smoothing: float
    dimensions: int = 2
    time: bool = False
    spacing: Sequence[float] | None = None
    stages: int | None = None
    views: int = 1
    blind: bool = False
    gated: bool = True
    consistent: bool = False  # of a `LearnedPrimalDual` alone

    def __post_init__(self) -> None:
        values = vars(self)
        for name in ("iterations", "channels", "width", "views"):
            values[name] = check_count(name, values[name])
        for name in ("isotropic", "time", "blind", "gated", "consistent"):
            values[name] = bool(values[name])
        if self.stages is not None:
            values["stages"] = check_count("stages", self.stages)
        elif self.filter_size is not None:
            values["filter_size"] = check_count("filter_size", self.filter_size, 3)
        values["smoothing"] = float(check_sign("smoothing", self.smoothing))
        values["dimensions"] = check_count("dimensions", self.dimensions, 2)
        values["spacing"] = as_spacing(self.spacing)
        if self.axes > 3:
            raise ValueError(
                "LearnedTV takes images, volumes or images in time, got "
                f"dimensions={self.dimensions} and time={self.time}; TVLayer takes volumes in time"
            )
        if self.spacing is not None and len(self.spacing) != self.axes:
            raise ValueError(
                f"spacing needs an entry for each of {self.axes} axes, got {self.spacing}"
            )
        if self.views > ORIENTATIONS:
            raise ValueError(
                f"an image has 8 orientations, so views is at most 8; got {self.views}"
            )

    @property
    def axes(self) -> int:
        return self.dimensions + self.time

    @property
    def is_planar(self) -> bool:
        """Whether the model takes images with square pixels."""
        return self.axes == 2 and self.spacing is None
