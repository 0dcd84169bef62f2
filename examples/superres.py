"""Doubling the resolution."""

import torch
from common import flags, learned, photograph, show

from torchpd.layers import TVLayer
from torchpd.operators import Downsample

arguments = flags(__doc__, checkpoint="from torchpd train --task superres")
x, shrink = photograph(arguments), Downsample(2)
y = shrink(x) + 0.01 * torch.randn_like(shrink(x))
with torch.no_grad():
    results = {"enlarged": 4 * shrink.adjoint(y), "TV": TVLayer(150, 0.001)(y, shrink)}
    show(arguments, results | learned(arguments, y, shrink), x)
