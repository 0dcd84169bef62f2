"""TV's weight, chosen without the true image."""

import pytest
import skimage.data
import skimage.transform
import torch
from support import close, rand, randn

from torchpd.layers import TVLayer, choose_weight
from torchpd.operators import MRI, Radon

PHANTOM = torch.tensor(skimage.transform.resize(skimage.data.shepp_logan_phantom(), (32, 32)))


@pytest.mark.parametrize("scan", ["ct", "counts", "mri"])
def test_it_is_nearly_as_good_as_the_best_on_the_truth(scan):
    x, white = PHANTOM[None, None] / 3, 300.0 if scan == "counts" else None
    A = (
        MRI((rand(32, 32) < 0.7) | (torch.arange(-16, 16).abs() < 3))
        if scan == "mri"
        else Radon(32, 40)
    )
    x = x + 0j if scan == "mri" else x
    y = A(x) + (0.02 if scan == "mri" else 0.1) * torch.randn_like(A(x))
    y = y if white is None else torch.poisson(white * (-A(x)).exp())
    layer = TVLayer(12, None, data="l2" if white is None else "transmission").double()
    weights = choose_weight(y, A, layer, white=white) * 2 ** torch.arange(-4.0, 4.5, 0.5)
    errors = layer(y.expand(17, -1, -1, -1), A, weights, white=white) - x
    decibels = 20 * errors.flatten(1).norm(dim=1).log10()
    assert decibels[8] < decibels.min() + 0.3


def test_each_sample_has_its_own_and_follows_its_units():
    A, layer = Radon(16, 12), TVLayer(4, None).double()
    y = A(PHANTOM[None, None, ::2, ::2])
    y = y + 0.2 * randn(*y.shape)
    y[..., 9] = torch.nan
    batch = torch.cat([y, 1000 * y, y + 1 * randn(*y.shape)])
    first, scaled, noisier = choose_weight(batch, A, layer, data_weight=batch.isfinite())
    close(scaled / first, 1000, 1e-3)
    assert noisier > 2 * first


def test_only_tv_has_a_weight_to_choose():
    with pytest.raises(TypeError, match="layer must be a TVLayer"):
        choose_weight(rand(1, 1, 8, 8), None, torch.nn.Identity())
