"""Denoising: the operator is the identity."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Generator, Size

from torchpd.training._tasks.base import Task

CUSTOMARY_NOISE = 25.0  # in 255ths; the level at which papers compare denoisers


@dataclass(frozen=True)
class Denoise(Task):
    name = "denoise"
    defaults: ClassVar = {
        "noise": (25.0, 25.0),
        "iterations": 30,
        "filter_size": 0,
        "smoothing": 0.01,
        "steps": 4000,
    }
    is_denoising = takes_complex = True

    def operator(self, size: Size, generator: Generator, device: torch.device) -> None:
        return None

    def typical_noise(self, low: float, high: float) -> float:
        return CUSTOMARY_NOISE if low <= CUSTOMARY_NOISE <= high else (low + high) / 2
