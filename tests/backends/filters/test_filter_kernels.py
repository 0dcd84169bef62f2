"""The kernels of filter banks give the eager values and gradients."""

import pytest
import torch
from support import close, rand

from torchpd.layers import LearnedTV


@pytest.mark.parametrize(("channels", "colours", "size"), [(1, 2, 5), (3, 3, 3)])
@pytest.mark.parametrize("threads", [1, 3])
def test_filter_kernels_equal_eager(channels, colours, size, threads):
    torch.set_num_threads(threads)
    y, results = rand(1, colours, 90, 71).requires_grad_(), []
    for backend in ("fused", "eager"):
        torch.manual_seed(1)
        model = LearnedTV(3, channels=channels, width=4, filter_size=size, backend=backend).double()
        x = model(y)
        results.append([x, *torch.autograd.grad(x.pow(3).sum(), [y, *model.parameters()])])
    for found, wanted in zip(*results, strict=True):
        close(found, wanted, 1e-9)
