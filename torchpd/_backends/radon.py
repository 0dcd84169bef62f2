"""Registers the kernels of CT's operators, which run in torch operations on any other device."""

import torch
from torch import Tensor

from torchpd._backends.cpu import backend as cpu
from torchpd._backends.cpu import rays as cpu_rays
from torchpd._backends.gpu import backend as gpu
from torchpd._core.batch import constant
from torchpd.operators import _backprojection, _line_sums
from torchpd.operators._base import probe
from torchpd.operators._beam import Beam, as_angles


@_line_sums.operator.register_kernel("cpu")
def _line_sums_on_cpu(
    value: Tensor, rays: Tensor, views: Tensor, height: int, width: int, adjoint: bool
) -> Tensor:
    if cpu.is_available():
        return cpu_rays.line_sums(value, rays, height, width, adjoint)
    return _line_sums.in_torch(value, rays, views, height, width, adjoint)


@_backprojection.smear.register_kernel("cpu")
def _smear_on_cpu(lines: Tensor, views: Tensor, height: int, width: int) -> Tensor:
    smear = cpu_rays.smear if cpu.is_available() else _backprojection.smear_in_torch
    return smear(lines, views, height, width)


@_line_sums.operator.register_kernel("cuda")
def _line_sums_on_gpu(
    value: Tensor, rays: Tensor, views: Tensor, height: int, width: int, adjoint: bool
) -> Tensor:
    if not gpu.is_trusted(value.device, value.dtype, _disagreement):
        return _line_sums.in_torch(value, rays, views, height, width, adjoint)
    from torchpd._backends.gpu.rays import line_sums

    return line_sums(value, rays, views, height, width, adjoint)


def _disagreement(device: torch.device, dtype: torch.dtype) -> str | None:
    from torchpd._backends.gpu.rays import line_sums

    angles = 2 * as_angles(5).reshape(1, -1, 1)
    beam = Beam((11, 14), angles, constant(14.2, angles).reshape(1, 1, 1), 31, 0.7, 0.04)
    value = probe(torch.empty(1, 2, *beam.size, dtype=dtype, device=device))
    tables = [constant(table, value) for table in (beam.rays()[0], beam.views())]
    for adjoint in (False, True):
        arguments = value, tables[0], tables[1], *beam.size, adjoint
        value = _line_sums.in_torch(*arguments)
        if not (line_sums(*arguments) - value).norm() <= 1e-4 * value.norm():
            return "Radon's disagree with torch operations"
    return None
