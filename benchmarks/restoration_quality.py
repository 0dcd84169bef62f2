"""PSNR of one model on many operators, beside converged TV with the weight that is best there.

python benchmarks/restoration_quality.py BSD68_FOLDER levin09.npz [--model NAME_OR_FILE]
"""

import statistics
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from measure import parser_for
from torch import Tensor

from torchpd.layers import LearnedTV
from torchpd.training import psnr, read_image
from torchpd.training._fit.runs import load
from torchpd.training._io.images import centre_crop, with_channels
from torchpd.training._restore.scoring import Case, best_tv, visible
from torchpd.training._tasks import TASKS

SIDE, CT_SIDE = 256, 128


def problems(
    images: list[Tensor], kernels: list[Tensor], device: torch.device
) -> Iterator[tuple[str, float, list[Case]]]:
    """A name, the noise in 255ths, and the cases. Each image has a kernel of its own."""
    for name, noise, settings in (
        ("deblur", 2.55, {}),
        ("deblur", 7.65, {}),
        ("inpaint", 2.55, {"keep": 0.3}),
        ("superres", 2.55, {"factor": 2}),
        ("mri", 2.55, {"keep": 0.25}),
        ("ct", 50.0, {"size": CT_SIDE, "angles": 40}),
    ):
        generator, cases = torch.Generator().manual_seed(0), []
        for image, kernel in zip(images, kernels, strict=True):
            task = TASKS[name](**({"kernel": kernel} if name == "deblur" else settings))
            truth = task.cropped_to_fit(image)[None].to(device)
            cases.append(Case(*task.measure(truth, truth.new_tensor([noise / 255]), generator)[:3]))
        if name not in ("mri", "ct") or len(images[0]) == 1:
            yield name, noise, cases


def score(model: LearnedTV, cases: list[Case], **options: float | None) -> float:
    return statistics.mean(
        psnr(visible(model(y, operator, **options)).clamp(0, 1), visible(truth)).item()
        for y, operator, truth in cases
    )


@torch.no_grad()
def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("folder", type=Path, help="its images are taken at equal intervals")
    parser.add_argument("kernels", type=Path, help="an .npz file of blur kernels")
    parser.add_argument("--model", default="restore-gray")
    parser.add_argument("--tasks", nargs="+", help="such as deblur mri (all)")
    arguments = parser.parse_args()
    model = load(arguments.model).to(arguments.device)
    kernels = [torch.tensor(kernel).float() for kernel in np.load(arguments.kernels).values()]
    files = sorted(arguments.folder.glob("*.png"))
    step = max(1, len(files) // len(kernels))
    files = [files[n * step % len(files)] for n in range(len(kernels))]
    images = [with_channels(centre_crop(read_image(file), SIDE), model.channels) for file in files]
    print("task | noise | best TV | model | gain | level estimated | ten times longer")
    for name, noise, cases in problems(images, kernels, arguments.device):
        if arguments.tasks and name not in arguments.tasks:
            continue
        tv, told = best_tv(cases, noise)["psnr"], score(model, cases, noise=noise / 255)
        longer = score(model, cases, noise=noise / 255, iterations=10 * model.iterations)
        figures = tv, told, told - tv, score(model, cases), longer
        print(name, noise, *(f"{figure:.2f}" for figure in figures), sep=" | ", flush=True)


if __name__ == "__main__":
    main()
