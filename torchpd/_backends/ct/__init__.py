"""Registers the kernels of CT's operators, which run in torch operations on any other device.

Their references define those operators: `_line_sums.in_torch`, `_cone_sums.in_torch` and
`_backprojection.smear_in_torch`.
"""

import math

import torch
from torch import Tensor

from torchpd._backends.cpu.payback import is_repaid
from torchpd._backends.families import kernels
from torchpd._backends.gpu import is_trusted
from torchpd._core.batch import constant
from torchpd.operators import _backprojection, _cone_sums, _line_sums
from torchpd.operators._base import probe
from torchpd.operators._beam import Beam, as_angles
from torchpd.operators._cone_beam import ConeBeam

CALL, SAMPLE = 3e-4, 1e-8  # tuned: the seconds that torch operations take for each


@_line_sums.operator.register_kernel("cpu")
def _line_sums_on_cpu(
    value: Tensor, rays: Tensor, views: Tensor, height: int, width: int, adjoint: bool
) -> Tensor:
    if _is_repaid(value, rays.shape[2:].numel() * max(height, width)):
        return kernels("ct.cpu").line_sums(value, rays, height, width, adjoint)
    return _line_sums.in_torch(value, rays, views, height, width, adjoint)


@_backprojection.smear.register_kernel("cpu")
def _smear_on_cpu(lines: Tensor, views: Tensor, height: int, width: int) -> Tensor:
    if _is_repaid(lines, views.shape[1] * height * width):
        return kernels("ct.cpu").smear(lines, views, height, width)
    return _backprojection.smear_in_torch(lines, views, height, width)


def _is_repaid(value: Tensor, samples: int) -> bool:
    """For interpolating this many `samples` in each plane of `value`."""
    return is_repaid("ct.cpu_loops", CALL + SAMPLE * value.shape[:2].numel() * samples)


@_line_sums.operator.register_kernel("cuda")
def _line_sums_on_gpu(
    value: Tensor, rays: Tensor, views: Tensor, height: int, width: int, adjoint: bool
) -> Tensor:
    if not is_trusted(value.device, value.dtype, _disagreement):
        return _line_sums.in_torch(value, rays, views, height, width, adjoint)
    return kernels("ct.gpu").line_sums(value, rays, views, height, width, adjoint)


def _disagreement(device: torch.device, dtype: torch.dtype) -> str | None:
    angles = 2 * as_angles(5).reshape(1, -1, 1)
    beam = Beam((11, 14), angles, constant(14.2, angles).reshape(1, 1, 1), 31, 0.7, 0.04)
    value = probe(torch.empty(1, 2, *beam.size, dtype=dtype, device=device))
    tables = [constant(table, value) for table in (beam.rays()[0], beam.views())]
    for adjoint in (False, True):
        arguments = value, tables[0], tables[1], *beam.size, adjoint
        value = _line_sums.in_torch(*arguments)
        if not (kernels("ct.gpu").line_sums(*arguments) - value).norm() <= 1e-4 * value.norm():
            return "Radon's disagree with torch operations"
    return None


@_cone_sums.operator.register_kernel("cpu")
def _cone_sums_on_cpu(
    value: Tensor, rays: Tensor, views: Tensor, size: list[int], job: int
) -> Tensor:
    voxels = math.prod(value.shape[2:] if job == _cone_sums.PROJECT else size)
    samples = 2 * value.shape[:2].numel() * voxels * views.shape[1]  # along the axis, then across
    if is_repaid("ct.cone_cpu", CALL + SAMPLE * samples):
        return kernels("ct.cone_cpu").cone_sums(value, rays, views, size, job)
    return _cone_sums.in_torch(value, rays, views, size, job)


@_cone_sums.operator.register_kernel("cuda")
def _cone_sums_on_gpu(
    value: Tensor, rays: Tensor, views: Tensor, size: list[int], job: int
) -> Tensor:
    if not is_trusted(value.device, value.dtype, _cone_disagreement):
        return _cone_sums.in_torch(value, rays, views, size, job)
    return kernels("ct.cone_gpu").cone_sums(value, rays, views, size, job)


def _cone_disagreement(device: torch.device, dtype: torch.dtype) -> str | None:
    scanner = ConeBeam((6, 3, 4), 3, (7, 5), source_distance=9.0, spacing=0.8, centre=2.2)
    volume = probe(torch.empty(1, 1, *scanner.size, dtype=dtype, device=device))
    scan = probe(volume.new_empty(1, 1, *scanner._sinogram_size))
    rays, views, _, _ = scanner._tables(volume)
    for job in (_cone_sums.PROJECT, _cone_sums.SPREAD, _cone_sums.SMEAR):
        value, result = (volume, scan) if job == _cone_sums.PROJECT else (scan, volume)
        arguments = value, rays, views, list(result.shape[2:]), job
        wanted = _cone_sums.in_torch(*arguments)
        if (
            not (kernels("ct.cone_gpu").cone_sums(*arguments) - wanted).norm()
            <= 1e-4 * wanted.norm()
        ):
            return "ConeBeam's disagree with torch operations"
    return None
