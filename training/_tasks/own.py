"""The task of a model that was trained in Python on its user's operator."""

from dataclasses import dataclass

import torch
from torch import Generator, Size

from torchpd.operators import Operator
from torchpd.operators._custom import as_operator
from torchpd.training._tasks.base import Task
from torchpd.training._tasks.deblur import Deblur


@dataclass(frozen=True)
class OwnOperator(Task):
    """`own` is anything that `as_operator` takes. A checkpoint does not store it."""

    name = "custom"
    defaults = Deblur.defaults

    own: object = None

    def operator(self, size: Size, generator: Generator, device: torch.device) -> Operator:
        return as_operator("operator", self.own)
