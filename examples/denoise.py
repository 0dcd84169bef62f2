"""Colour denoising: TV with coupled channels, TGV, and the shipped model."""

import torch
from common import flags, photograph, show

from torchpd.layers import LearnedTV, TVLayer, TVProx

arguments = flags(__doc__)
x = photograph(arguments, colour=True)
y = x + 25 / 255 * torch.randn_like(x)
with torch.no_grad():
    results = {
        "noisy": y,
        "TV": TVProx(1e-3, coupled=True)(y, 0.13),
        "TGV": TVLayer(100, 0.13, coupled=True, tgv=1.0)(y),
        "LearnedTV": LearnedTV.pretrained("denoise-color")(y),
    }
show(arguments, results, x)
