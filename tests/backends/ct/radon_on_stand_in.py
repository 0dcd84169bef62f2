"""Run by `test_radon_devices.py` in a process of its own, since it registers a device."""

import copy

import pytest
import stand_in
import torch
from stand_in import DEVICE
from support import close

from torchpd.layers import LearnedTV, TVLayer
from torchpd.operators import ConeBeam, Radon, _ray_sums


@pytest.mark.parametrize(
    ("kind", "size", "shape", "options"),
    [
        (Radon, (8, 8), (5,), {}),
        (Radon, (8, 8), (40,), {"detectors": 60}),
        (Radon, (8, 8), (2, 4), {"source_distance": 20.0}),
        (ConeBeam, (3, 4, 4), (4,), {"source_distance": 20.0}),
    ],
    ids=["few rays", "many rays", "a fan for each sample", "a cone"],
)
@pytest.mark.parametrize("moves_angles", [True, False])
def test_a_layer_is_captured(kind, size, shape, options, moves_angles):
    def run(layer, x, scanner):
        result = layer(scanner(x.requires_grad_()), scanner)
        return result.detach(), torch.autograd.grad(result.square().sum(), x)[0]

    layer, x, angles = TVLayer(3), torch.rand(2, 1, *size), 3 * torch.rand(shape)
    expected = run(layer, x.clone(), kind(size, angles, **options))
    with stand_in.running(float64=not moves_angles):
        scanner = kind(size, angles.to(DEVICE) if moves_angles else angles, **options)
        run(layer := copy.deepcopy(layer).to(DEVICE), x := x.to(DEVICE), scanner)
        with stand_in.capturing():
            found = run(layer, x, scanner)
        for part, wanted in zip(found, expected, strict=True):
            close(part.cpu(), wanted, 3e-3 * wanted.abs().max().item())


def test_so_is_a_model_whose_geometry_is_fitted():
    with stand_in.running():
        geometry = [value.to(DEVICE).requires_grad_() for value in (torch.rand(5), torch.rand(2))]
        scanner, y = Radon(8, geometry[0], centre=6 + geometry[1]), torch.rand(2, 1, 5, 14)
        layer, y = LearnedTV(2, width=2).to(DEVICE), y.to(DEVICE)
        layer(y, scanner)
        with stand_in.capturing():
            gradients = torch.autograd.grad(layer(y, scanner).sum(), geometry)
        assert all(gradient.cpu().abs().min() > 0 for gradient in gradients)


def test_the_norm_is_kept_until_the_angles_change(monkeypatch):
    calls, apply = [], _ray_sums.operator
    monkeypatch.setattr(_ray_sums, "operator", lambda *a: calls.append(1) or apply(*a))
    with stand_in.running():
        angles, x = torch.rand(6).to(DEVICE), torch.rand(1, 1, 8, 8).to(DEVICE)
        scanner = Radon(8, angles)
        before = scanner.norm_bound(x)
        calls.clear()
        assert scanner.norm_bound(x) == before and not calls
        angles.mul_(3)
        close(scanner(x).cpu(), Radon(8, angles.cpu())(x.cpu()), 1e-5)
        assert scanner.norm_bound(x) != before
