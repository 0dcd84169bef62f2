"""The weight maps of learned TV favour no pixel of a block, and stored ones stay as they were."""

import pytest
import torch
from support import close

from torchpd.layers import LearnedTV


def with_random_heads(**options):
    model = LearnedTV(3, width=4, **options)
    for parameter in model.network.head.parameters():
        torch.nn.init.normal_(parameter, std=0.3)
    return model


@pytest.mark.parametrize("options", [{}, {"isotropic": True}, {"filter_size": 3}])
def test_no_pixel_of_a_block_is_favoured(options):
    maps = with_random_heads(**options).weights(torch.randn(8, 1, 96, 96), noise=1.0)
    inner = maps.flatten(1, -3)[..., 8:-8, 8:-8]
    means = torch.stack([inner[..., i::2, j::2].mean((0, 2, 3)) for i in (0, 1) for j in (0, 1)])
    close(means / means.mean(0), torch.ones_like(means), 0.1)


def test_a_model_that_was_stored_without_the_mark_keeps_its_maps():
    model, y = with_random_heads(), torch.rand(1, 1, 12, 12)
    new, state = model.weights(y), model.state_dict()
    model.network.follows_responses = False
    old = model.weights(y)
    assert not torch.allclose(new, old, rtol=0.1)
    opened = LearnedTV(3, width=4)
    for stored, maps in ((model.state_dict(), old), (state, new)):
        opened.load_state_dict(stored)
        assert torch.equal(opened.weights(y), maps)
