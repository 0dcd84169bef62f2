"""Registers the kernels of CT's operators, which run in torch operations on any other device.

Their references define those operators: `_line_sums.in_torch` and `_backprojection.smear_in_torch`.
"""

import torch
from torch import Tensor

from torchpd._backends.cpu.payback import is_repaid
from torchpd._backends.families import kernels
from torchpd._backends.gpu import is_trusted
from torchpd._core.batch import constant
from torchpd.operators import _backprojection, _line_sums
from torchpd.operators._base import probe
from torchpd.operators._beam import Beam, as_angles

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
