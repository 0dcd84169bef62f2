"""Registers the kernels of CT's operator, which runs in torch operations on any other device.

Its reference, `_ray_sums.in_torch`, defines what they compute.
"""

import math

import torch
from torch import Tensor

from torchpd._backends.cpu.payback import is_repaid
from torchpd._backends.families import kernels
from torchpd._backends.gpu import is_trusted
from torchpd.operators._cone_beam import ConeBeam
from torchpd.operators._line_sums import PROJECT, SMEAR, SPREAD, image_and_scan
from torchpd.operators._probing import probe
from torchpd.operators._radon import Radon
from torchpd.operators._ray_sums import in_torch, operator
from torchpd.operators._scanner import Scanner

CALL, SAMPLE = 3e-4, 1e-8  # tuned: the seconds that torch operations take for each


@operator.register_kernel("cpu")
def _on_cpu(value: Tensor, rays: Tensor, views: Tensor, size: list[int], job: int) -> Tensor:
    image, scan = image_and_scan(value, size, job)
    module, samples = "ct.cpu", scan[0] * math.prod(image)
    if len(size) == 3:
        module, samples = "ct.cone_cpu", 2 * samples  # along the axis, then across
    elif job != SMEAR:
        samples = math.prod(scan) * max(image)
    if is_repaid(module, CALL + SAMPLE * value.shape[:2].numel() * samples):
        return kernels(module).ray_sums(value, rays, views, size, job)
    return in_torch(value, rays, views, size, job)


@operator.register_kernel("cuda")
def _on_gpu(value: Tensor, rays: Tensor, views: Tensor, size: list[int], job: int) -> Tensor:
    is_cone = len(size) == 3
    module, trial = ("ct.cone_gpu", _cone_disagreement) if is_cone else ("ct.gpu", _disagreement)
    has_kernel = is_cone or job != SMEAR
    if has_kernel and is_trusted(value.device, value.dtype, trial):
        return kernels(module).ray_sums(value, rays, views, size, job)
    return in_torch(value, rays, views, size, job)


def _disagreement(device: torch.device, dtype: torch.dtype) -> str | None:
    scanner = Radon((11, 14), 5, 31, source_distance=25.0, spacing=0.7, centre=14.2)
    return _compared("ct.gpu", scanner, [PROJECT, SPREAD], device, dtype)


def _cone_disagreement(device: torch.device, dtype: torch.dtype) -> str | None:
    scanner = ConeBeam((6, 3, 4), 3, (7, 5), source_distance=9.0, spacing=0.8, centre=2.2)
    return _compared("ct.cone_gpu", scanner, [PROJECT, SPREAD, SMEAR], device, dtype)


def _compared(
    module: str, scanner: Scanner, jobs: list[int], device: torch.device, dtype: torch.dtype
) -> str | None:
    """What is wrong with the kernels in `module`, on a random image and scan; or None."""
    image = probe(torch.empty(1, 2, *scanner.size, dtype=dtype, device=device))
    scan = probe(image.new_empty(1, 2, *scanner._sinogram_size))
    rays, views, *_ = scanner._tables(image)
    for job in jobs:
        value, result = (image, scan) if job == PROJECT else (scan, image)
        arguments = value, rays, views, list(result.shape[2:]), job
        found, wanted = kernels(module).ray_sums(*arguments), in_torch(*arguments)
        if not (found - wanted).norm() <= 1e-4 * wanted.norm():
            return f"{type(scanner).__name__}'s disagree with torch operations"
    return None
