"""Run by `test_radon_devices.py` under `TRITON_INTERPRET=1`."""

import math

import pytest
import torch
from support import close, rand, randn, tensor

from torchpd._backends import ct, gpu
from torchpd._backends.ct import cone_gpu
from torchpd._backends.ct import gpu as rays
from torchpd.operators import ConeBeam, Radon
from torchpd.operators._line_sums import PROJECT, SMEAR, SPREAD
from torchpd.operators._ray_sums import in_torch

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
    table, views, _ = Radon(size, angles, **options)._tables(value)
    for job, result in ((PROJECT, table.shape[2:]), (SPREAD, size)):
        arguments = value, table, views, list(result), job
        close(rays.ray_sums(*arguments), value := in_torch(*arguments), 1e-11)


def test_a_new_device_uses_the_kernels_only_if_they_pass_their_own_trial(monkeypatch):
    y, right, calls = randn(1, 1, 3, 8), rays.ray_sums, []
    table, views, _ = Radon(4, 3)._tables(y)
    arguments = y, table, views, [4, 4], SPREAD
    expected = in_torch(*arguments)

    monkeypatch.setattr(gpu, "_verdicts", {})
    monkeypatch.setattr(rays, "ray_sums", lambda *a: calls.append(a[0]) or right(*a))
    close(ct._on_gpu(*arguments), expected, 1e-11)
    assert calls[-1] is y

    monkeypatch.setattr(gpu, "_verdicts", {})
    monkeypatch.setattr(rays, "ray_sums", lambda *a: right(*a) * (1.01 if a[-1] == SPREAD else 1))
    with pytest.warns(RuntimeWarning, match="Radon's disagree"):
        close(ct._on_gpu(*arguments), expected, 1e-11)


@pytest.mark.parametrize(
    ("size", "detectors", "options"),
    [
        ((1, 1, 1), (1, 1), {}),
        ((6, 2, 3), (9, 4), {"spacing": (0.4, 0.7), "centre_row": 2.6, "offset": (1, 0.5, -0.3)}),
        ((5, 3, 1), (3, 2), {"spacing": 2.5, "centre": 0.2}),
    ],
)
def test_the_cone_kernels_equal_torch_operations(size, detectors, options, monkeypatch):
    monkeypatch.setattr(cone_gpu, "BLOCK", 8)
    scanner = ConeBeam(size, tensor([[0.9, 3.3], [5, 0]]), detectors, source_distance=4, **options)
    volume, scan = randn(2, 1, *size), randn(2, 1, 2, *detectors)
    for job in (PROJECT, SPREAD, SMEAR):
        value, result = (volume, scan) if job == PROJECT else (scan, volume)
        arguments = value, *scanner._tables(value)[:2], list(result.shape[2:]), job
        close(cone_gpu.ray_sums(*arguments), in_torch(*arguments), 1e-11)


def test_the_cone_kernels_pass_their_trial_and_wrong_ones_fail_it(monkeypatch):
    assert ct._cone_disagreement(torch.device("cpu"), torch.float32) is None
    monkeypatch.setattr(cone_gpu, "ray_sums", lambda *a: 1.01 * in_torch(*a))
    assert "disagree" in ct._cone_disagreement(torch.device("cpu"), torch.float32)
