"""Everything that decides a training run's result. A checkpoint stores it as "run"."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchpd.layers import LearnedPrimalDual, LearnedTV
from torchpd.layers.learned._base import Model
from torchpd.training._tasks import CT, TASKS, Deblur, Inpaint, SuperResolve
from torchpd.training._tasks.base import STAGED_DEFAULTS, Task
from torchpd.training._tasks.own import OwnOperator

MODEL_OPTIONS = ("iterations", "channels", "width", "filter_size", "smoothing", "stages", "views")
FINE_TUNING_LR = 0.001  # tuned
PRIMAL_DUAL_DEFAULTS = STAGED_DEFAULTS | {"primal_dual": True, "lr": 0.006}  # tuned
PRIMAL_DUAL_DEFAULTS |= {"iterations": 5, "stages": 10, "width": 32}  # those of the class


@dataclass(frozen=True)
class RunOptions:
    """The fields are part of the checkpoint format, and `torchpd train --help` explains each.

    `noise` is a range in 255ths. A `filter_size` of 0 means TV, and 0 `stages` one prediction.
    `extended_at` is the step at which the run was last given more steps. `task_settings` holds
    the settings of a task that have no field here.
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
    padding: str = Deblur.padding
    keep: float = Inpaint.keep
    factor: int = SuperResolve.factor
    angles: int = CT.angles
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
    primal_dual: bool = False
    task_settings: dict[str, Any] = dataclasses.field(default_factory=dict)

    def forward_model(self) -> Task:
        task, values = task_named(self.task), vars(self) | {"size": self.patch} | self.task_settings
        names = (field.name for field in dataclasses.fields(task))
        return task(**{name: values[name] for name in names if name in values})

    def updated(self, changes: dict[str, Any]) -> "RunOptions":
        """With `changes` to its fields, or to its task's settings."""
        fields = {name: value for name, value in changes.items() if name in vars(self)}
        settings = {name: value for name, value in changes.items() if name not in fields}
        return dataclasses.replace(self, **fields, task_settings=self.task_settings | settings)

    def model(self, backend: str) -> Model:
        if self.primal_dual:
            return LearnedPrimalDual(
                self.iterations, stages=self.stages, width=self.width, backend=backend
            )
        return LearnedTV(
            self.iterations,
            channels=self.channels,
            width=self.width,
            filter_size=self.filter_size or None,
            smoothing=self.smoothing,
            backend=backend,
            stages=self.stages or None,
            views=self.views,
            blind=task_named(self.task).is_blind,
        )

    def for_model(self, model: Model) -> "RunOptions":
        """With the settings of `model`."""
        found = vars(model._settings)
        return self.updated({name: found[name] or 0 for name in MODEL_OPTIONS})

    @property
    def typical_noise(self) -> float:
        return self.forward_model().typical_noise(*self.noise)


def task_named(name: str) -> type[Task]:
    tasks = TASKS | {OwnOperator.name: OwnOperator}
    if name not in tasks:
        raise ValueError(f"this torchpd has no task {name!r}; it has {', '.join(TASKS)}")
    return tasks[name]


def default_options(name: str, is_staged: bool = False) -> RunOptions:
    task = task_named(name)
    staged = STAGED_DEFAULTS if is_staged and not task.only_trains else {}
    return RunOptions(name, **(task.defaults | staged))
