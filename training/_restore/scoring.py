"""Scores a model beside classical TV."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpd.layers._measurements import Measurements
from torchpd.layers.learned._base import Model
from torchpd.operators import Operator
from torchpd.training._data.examples import Images
from torchpd.training._data.pairs import Pairs
from torchpd.training._metrics import psnr, ssim
from torchpd.training._restore.classical import classical_tv, usual_weight
from torchpd.training._tasks.base import Task


class Case(NamedTuple):
    y: Tensor
    operator: Operator | None
    truth: Tensor


def simulate(task: Task, images: Images, noise: float, device: torch.device) -> list[Case]:
    """Measurements with noise of `noise`/255, the same at every call."""
    generator = torch.Generator().manual_seed(0)
    level = torch.tensor([noise / 255], device=device)
    return [
        Case(*task.measure(task.cropped_to_fit(image)[None].to(device), level, generator)[:3])
        for image in images.values()
    ]


def measured(task: Task, pairs: Pairs, side: int, device: torch.device) -> tuple[list[Case], float]:
    """The centres of real pairs, of at most `side` pixels, and their noise in 255ths.

    That is how far the measurements are from what the truth predicts.
    """
    cases, deviations = [], []
    for pair in pairs.values():
        y, truth = (part[None].to(device) for part in pair.crop(side, 0.5, 0.5))
        operator = task.operator_of(y)
        cases.append(Case(y, operator, truth))
        deviations.append((y - (truth if operator is None else operator(truth))).std())
    return cases, round(255 * torch.stack(deviations).mean().item(), 2)


def plain_estimate(case: Case) -> Tensor:
    """The measurements as an image: `y` itself where it is one, and else its back-projection.

    For CT that is the filtered one.
    """
    if case.y.shape == case.truth.shape and not case.y.is_complex():
        return case.y
    return Measurements(case.y, case.operator, None).start


def visible(x: Tensor) -> Tensor:
    return x.abs() if x.is_complex() else x


@torch.no_grad()
def evaluate(
    model: Model, cases: list[Case], noise: float, iterations: int | None = None
) -> dict[str, Any]:
    """Mean PSNR and SSIM. TV gets the weight that is best on these very images."""
    level = noise / 255 if model._kind.is_general and cases[0].operator is not None else None
    return {
        "images": len(cases),
        "noise": noise,
        "input": _scores(cases, plain_estimate, clipped=False),
        "classical_tv": best_tv(cases, noise),
        "model": _scores(
            cases, lambda case: model(case.y, case.operator, noise=level, iterations=iterations)
        ),
    }


def best_tv(cases: list[Case], noise: float) -> dict[str, float]:
    """The PSNR and SSIM of classical TV with its best weight, and that weight."""
    by_weight: dict[float, dict[str, float]] = {}

    def tv_psnr(weight: float) -> float:
        by_weight[weight] = _scores(cases, lambda case: classical_tv(case.y, case.operator, weight))
        return by_weight[weight]["psnr"]

    weight = _maximiser(tv_psnr, usual_weight(cases[0].y, cases[0].operator, noise))
    return by_weight[weight] | {"weight": weight}


def table(metrics: dict[str, Any], model: str) -> str:
    count = metrics["images"]
    tv = f"classical TV (best weight {metrics['classical_tv']['weight']:.3g})"
    title = f"{count} image{'s' * (count != 1)}, noise {metrics['noise']:g}/255"
    lines = [f"{title:<40}PSNR (dB)    SSIM"]
    for key, name in (("input", "input"), ("classical_tv", tv), ("model", model)):
        lines.append(f"{name:<40}{metrics[key]['psnr']:9.2f}{metrics[key]['ssim']:8.4f}")
    return "\n".join(lines)


def _scores(
    cases: list[Case], method: Callable[[Case], Tensor], clipped: bool = True
) -> dict[str, float]:
    rows = []
    for case in cases:
        x, truth = visible(method(case)), visible(case.truth)
        x = x.clamp(0, 1) if clipped else x
        rows.append((psnr(x, truth).item(), ssim(x, truth).item()))
    return dict(zip(("psnr", "ssim"), torch.tensor(rows).nanmean(0).tolist(), strict=True))


def _maximiser(score: Callable[[float], float], guess: float) -> float:
    """Climb by factors of two, then refine twice by parabolas through the logarithm."""
    seen: dict[float, float] = {}

    def at(power: float) -> float:
        if power not in seen:
            seen[power] = score(guess * 2**power)
        return seen[power]

    centre = 0.0
    while abs(centre) < 10 and max(at(centre - 1), at(centre + 1)) > at(centre) + 0.001:
        centre += math.copysign(1, at(centre + 1) - at(centre - 1))
    for _ in range(2):
        best = max(seen, key=seen.__getitem__)
        below = max((p for p in seen if p < best), default=best - 1)
        above = min((p for p in seen if p > best), default=best + 1)
        left = (at(best) - at(below)) / (best - below)
        right = (at(above) - at(best)) / (above - best)
        if left > 0 > right:
            at((below + best) / 2 + left / (left - right) * (above - below) / 2)
    return guess * 2 ** max(seen, key=seen.__getitem__)
