"""What `torchpd reconstruct` does with no flags: to real shots, white noise and clean photographs.

python benchmarks/camera_quality.py POLYU_FOLDER CBSD68_FOLDER
"""

import contextlib
import io
import statistics
import tempfile
from pathlib import Path

import numpy as np
import torch
from measure import parser_for
from PIL import Image
from torch import Tensor

from torchpd.training import psnr, read_image
from torchpd.training._cli.main import main

parser = parser_for(__doc__)
parser.add_argument("polyu", type=Path, help="NAME_real.JPG beside NAME_mean.JPG")
parser.add_argument("clean", type=Path, help="colour photographs, as PNG")
arguments = parser.parse_args()


def report(name: str, files: list[Path], truths: list[Tensor]) -> None:
    with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()):
        flags = ["--out", out, "--format", "png", "--device", str(arguments.device)]
        main(["reconstruct", *map(str, files), *flags])
        results = [read_image(Path(out, f"{file.stem}.png")) for file in files]
    before, after = (
        [psnr(x[None], truth[None]).item() for x, truth in zip(images, truths, strict=True)]
        for images in (map(read_image, files), results)
    )
    figures = statistics.mean(before), statistics.mean(after), min(after)
    print(name, *(f"{figure:.2f}" for figure in figures), sep=" | ", flush=True)


print("images | PSNR before (dB) | after | the worst after")
shots = sorted(arguments.polyu.glob("*_real.JPG"))
report("real shots", shots, [read_image(str(s).replace("_real.", "_mean.")) for s in shots])
files = sorted(arguments.clean.glob("*.png"))
clean, generator = [read_image(file) for file in files], torch.Generator().manual_seed(0)
with tempfile.TemporaryDirectory() as folder:
    noisy = [Path(folder, file.name) for file in files]
    for path, x in zip(noisy, clean, strict=True):
        y = 255 * x + 25 * torch.randn(x.shape, generator=generator)
        Image.fromarray(np.uint8(y.round().clamp(0, 255).movedim(0, 2).numpy())).save(path)
    report("noise 25, saved in 8 bits", noisy, clean)
report("clean", files, clean)
