"""Run by `test_radon_devices.py` under `TRITON_INTERPRET=1`."""

import math

import pytest
import torch
from support import close, rand, randn, tensor

from torchpd._backends import radon
from torchpd._backends.gpu import rays
from torchpd.operators import Radon, _line_sums

GEOMETRIES = [
    ((9, 16), {}),
    ((1, 1), {}),
    ((13, 5), {"spacing": 0.3, "centre": 12.4, "detectors": 33}),
    ((8, 8), {"spacing": 2.5}),
    ((6, 9), {"source_distance": 6.6, "detector_distance": 4.0, "spacing": 1.5}),
]


@pytest.mark.parametrize(("size", "options"), GEOMETRIES)
def test_the_kernels_equal_torch_operations(size, options):
    angles = torch.stack([tensor([0, math.pi / 4, math.pi / 2]), 7 * rand(3)])
    value = randn(2, 2, *size)
    table, _, views = Radon(size, angles, **options)._tables(value)
    for adjoint in (False, True):
        arguments = value, table, views, *size, adjoint
        close(rays.line_sums(*arguments), value := _line_sums.in_torch(*arguments), 1e-11)


def test_the_trial_on_a_new_device_notices_a_wrong_kernel(monkeypatch):
    cpu, right = torch.device("cpu"), rays.line_sums
    assert radon._disagreement(cpu, torch.float32) is None
    monkeypatch.setattr(rays, "line_sums", lambda *a: right(*a) * (1.01 if a[-1] else 1))
    assert "disagree" in radon._disagreement(cpu, torch.float32)
