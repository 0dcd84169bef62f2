"""Multi-coil MRI, judged on k-space samples that the reconstruction never saw."""

import numpy as np
import skimage.data
import torch
from common import flags, learned, show

from torchpd.layers import LearnedTV, TVLayer
from torchpd.operators import FFT, MRI, estimate_coils

arguments = flags(__doc__, kspace="centred (coils, H, W) as .npy", checkpoint="for --task mri")
if arguments.kspace is None:
    step = 8 if arguments.quick else 2
    phantom = torch.tensor(skimage.data.shepp_logan_phantom()[::step, ::step]).float()
    axis = torch.linspace(-1, 1, len(phantom))
    position = torch.complex(*torch.meshgrid(axis, axis, indexing="ij"))
    profiles = 1 / (position - 1.6 * torch.tensor([1, 1j, -1, -1j])[:, None, None])
    kspace = FFT()(profiles * phantom) + 0.005 * torch.randn_like(profiles)
    centre = (position.real.abs() < 0.2) & (position.imag.abs() < 0.2)
    kspace = (kspace * (centre | (torch.rand_like(phantom) < 0.12)))[None]
else:
    kspace = torch.from_numpy(np.load(arguments.kspace))[None]

down, across = ((torch.arange(n) - n // 2) / 10 for n in kspace.shape[2:])
radius = torch.hypot(down[:, None], across)
measured = kspace[0, 0] != 0
left_out = measured & (radius > 1) & (torch.rand_like(radius) < 0.1)

coils = estimate_coils(kspace * ~left_out)
kspace = kspace / (1.2 * MRI(1.0, coils).adjoint(kspace).abs().max())
scanner, y = MRI(measured & ~left_out, coils), kspace * ~left_out
with torch.no_grad():
    layer = TVLayer(40 if arguments.quick else 150, method="papc")
    results = {
        "zero-filled": scanner.adjoint(y),
        "least squares": layer(y, scanner, 0.0),
        "TV": layer(y, scanner, 0.003),
        "restore-gray": LearnedTV.pretrained("restore-gray")(y, scanner),
    } | learned(arguments, y, scanner)
for name, x in results.items():
    miss = (MRI(left_out, coils)(x) - kspace * left_out).norm() / (kspace * left_out).norm()
    print(f"{name}: relative error {miss:.3f} on the samples left out")
show(arguments, results, None)
