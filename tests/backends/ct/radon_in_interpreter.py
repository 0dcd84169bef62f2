"""Run by `test_radon_devices.py` under `TRITON_INTERPRET=1`."""

import math

import pytest
import torch
from support import close, rand, randn, tensor

from torchpd._backends import ct, gpu
from torchpd._backends.ct import gpu as rays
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


def test_a_new_device_uses_the_kernels_only_if_they_pass_their_own_trial(monkeypatch):
    y, right, calls = randn(1, 1, 3, 8), rays.line_sums, []
    table, _, views = Radon(4, 3)._tables(y)
    arguments = y, table, views, 4, 4, True
    expected = _line_sums.in_torch(*arguments)

    monkeypatch.setattr(gpu, "_verdicts", {})
    monkeypatch.setattr(rays, "line_sums", lambda *a: calls.append(a[0]) or right(*a))
    close(ct._line_sums_on_gpu(*arguments), expected, 1e-11)
    assert calls[-1] is y

    monkeypatch.setattr(gpu, "_verdicts", {})
    monkeypatch.setattr(rays, "line_sums", lambda *a: right(*a) * (1.01 if a[-1] else 1))
    with pytest.warns(RuntimeWarning, match="Radon's disagree"):
        close(ct._line_sums_on_gpu(*arguments), expected, 1e-11)
