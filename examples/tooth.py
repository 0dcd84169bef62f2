"""A measured CT scan from every fourth view, judged on the views that were left out.

`--scan` takes a parallel-beam file in the Data Exchange layout, such as TomoPy's tooth.h5.
"""

import h5py
import numpy as np
import skimage.data
import skimage.transform
import torch
from common import flags, show

from torchpd.layers import LearnedTV, TVLayer
from torchpd.operators import Radon, estimate_centre

arguments = flags(__doc__, scan="HDF5 with exchange/data, data_white, data_dark and theta")
if arguments.scan is None:
    side = 48 if arguments.quick else 256
    phantom = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (side, side))
    angles = torch.linspace(0, torch.pi, side)
    scanner = Radon(side, angles, side + 16, centre=side / 2 + 3)
    sinogram = scanner(torch.tensor(phantom).float()[None, None] * 4 / side)
    sinogram += 0.01 * torch.randn_like(sinogram)
else:
    with h5py.File(arguments.scan) as file:
        counts, white, dark = (file[f"exchange/data{k}"][:, 0] for k in ("", "_white", "_dark"))
        angles = torch.tensor(np.radians(file["exchange/theta"]))
    passed = (counts - dark.mean(0)) / (white.mean(0) - dark.mean(0))
    sinogram = -torch.tensor(passed).float().clamp(min=1e-6).log()[None, None]

width, kept = sinogram.shape[3], torch.arange(len(angles)) % 4 == 0
y = sinogram[:, :, kept]
centre = estimate_centre(y, angles[kept])
print(f"{width} detectors, with the axis at {centre.item():.1f}")
few, others, every = (
    Radon(width, part, width, centre=centre) for part in (angles[kept], angles[~kept], angles)
)
with torch.no_grad():
    layer = TVLayer(30 if arguments.quick else 300, 0.1, bounds=(0, None))
    results = {
        f"filtered back-projection, {kept.sum()} views": few.filtered_backprojection(y),
        "with Hann's window": few.filtered_backprojection(y, "hann"),
        "TV": layer(y, few),
        "restore-gray": LearnedTV.pretrained("restore-gray")(y, few),
    }
for name, x in results.items():
    miss = (others(x) - sinogram[:, :, ~kept]).norm() / sinogram[:, :, ~kept].norm()
    print(f"{name}: relative error {miss:.4f} on the views left out")
results[f"filtered back-projection, {len(angles)} views"] = every.filtered_backprojection(sinogram)
show(arguments, {name: x / results["TV"].max() for name, x in results.items()}, None)
