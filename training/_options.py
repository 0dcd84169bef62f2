"""Everything that decides a training run's result. A checkpoint stores it as "run"."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchpd.layers import LearnedTV
from torchpd.training._tasks.base import Task

# For each task: its noise (in 255ths), and the settings of `LearnedTV` that suit it.
DEFAULTS: dict[str, dict[str, Any]] = {
    "denoise": {"noise": (25.0, 25.0), "iterations": 30, "filter_size": 0, "smoothing": 0.01},
    "deblur": {"noise": (1.0, 4.0), "iterations": 10, "filter_size": 5, "smoothing": 0.003},
    "inpaint": {"noise": (1.0, 4.0), "iterations": 10, "filter_size": 5, "smoothing": 0.02},
    "superres": {"noise": (1.0, 4.0), "iterations": 10, "filter_size": 5, "smoothing": 0.02},
    "mri": {"noise": (1.0, 4.0), "iterations": 10, "filter_size": 3, "smoothing": 0.01},
    "ct": {"noise": (25.0, 75.0), "iterations": 10, "filter_size": 5, "smoothing": 0.0005},
}
CAMERA, ANY = "camera", "any"  # tasks of staged models: blind denoising, and a mix of operators
STAGES = 8
STAGED: dict[str, Any] = {"iterations": 16, "filter_size": 0, "smoothing": 0.01, "stages": STAGES}
STAGED |= {"width": 48, "patch": 80, "batch_size": 5, "lr": 0.003}
STAGED_TASKS: dict[str, dict[str, Any]] = {
    CAMERA: STAGED | {"noise": (0.0, 50.0), "channels": 3},
    ANY: STAGED | {"noise": (2.0, 50.0), "batch_size": 2, "patch": 72},
}
MODEL_OPTIONS = ("iterations", "channels", "width", "filter_size", "smoothing", "stages", "views")
OWN_OPERATOR = "custom"  # the task of a model that was trained in Python on its user's operator
FINE_TUNING_LR = 0.001


@dataclass(frozen=True)
class RunOptions:
    """The flags of `torchpd train`. `noise` is a range in 255ths; `filter_size` 0 means TV.

    `stages` 0 means one prediction. `built_in` adds the built-in photographs to `data`.
    With `bfloat16`, a staged model's network trains in it.
    `extended_at` is the step at which the run was last given more steps.
    """

    task: str
    noise: tuple[float, float]
    iterations: int
    filter_size: int
    smoothing: float
    data: str | None = None
    holdout: int | None = None
    channels: int = 1
    width: int = 24
    steps: int = 3000
    batch_size: int = 8
    patch: int = 48
    lr: float = 0.008
    seed: int = 0
    kernel: Tensor | None = None
    padding: str = "circular"
    keep: float = 0.35
    factor: int = 2
    angles: int = 20
    measured: str | None = None
    dataset: str | None = None
    axes: str | None = None
    range: tuple[float, float] | None = None
    init: str | None = None
    extended_at: int = 0
    stages: int = 0
    views: int = 1
    built_in: bool = False
    bfloat16: bool = False

    def forward_model(self) -> Task:
        geometry = self.kernel, self.padding, self.keep, self.factor, self.angles, self.patch
        return Task(self.task, *geometry)

    def model(self, backend: str) -> LearnedTV:
        return LearnedTV(
            self.iterations,
            channels=self.channels,
            width=self.width,
            filter_size=self.filter_size or None,
            smoothing=self.smoothing,
            backend=backend,
            stages=self.stages or None,
            views=self.views,
            blind=self.task == CAMERA,
        )

    def for_model(self, model: LearnedTV) -> "RunOptions":
        """With the settings of `model`."""
        found = {"stages": 0, "views": 1} | model.settings
        settings: dict[str, Any] = {name: found[name] or 0 for name in MODEL_OPTIONS}
        return dataclasses.replace(self, **settings)

    @property
    def typical_noise(self) -> float:
        """The level to evaluate at: the customary 25 if a denoiser was trained for it."""
        low, high = self.noise
        return (
            25.0
            if self.task in ("denoise", CAMERA, ANY) and low <= 25 <= high
            else (low + high) / 2
        )


def default_options(task: str, is_staged: bool = False) -> RunOptions:
    if task in STAGED_TASKS:
        return RunOptions(task, **STAGED_TASKS[task])
    defaults = DEFAULTS["deblur" if task == OWN_OPERATOR else task]
    if is_staged:
        defaults = defaults | STAGED
    return RunOptions(task, **defaults)
