"""What the examples share: flags, a photograph, and a row of pictures."""

import argparse
import sys
from pathlib import Path

import skimage.data
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchpd.layers import LearnedTV
from torchpd.operators import Operator
from torchpd.training import psnr


def flags(description: str | None, **files: str) -> argparse.Namespace:
    """`--quick`, `--out`, and a flag for each optional input file."""
    torch.manual_seed(0)
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a short form")
    parser.add_argument("--out", type=Path, default=Path("runs", "examples"), help="for pictures")
    for name, meaning in files.items():
        parser.add_argument(f"--{name}", type=Path, help=meaning)
    return parser.parse_args()


def photograph(arguments: argparse.Namespace, colour: bool = False) -> Tensor:
    pixels = (
        skimage.data.chelsea()[40:296, 100:356]
        if colour
        else skimage.data.camera()[60:316, 130:386, None]
    )
    image = torch.tensor(pixels / 255).float().permute(2, 0, 1)[None]
    return image[..., 64:128, 64:128] if arguments.quick else image


def learned(arguments: argparse.Namespace, y: Tensor, operator: Operator) -> dict[str, Tensor]:
    """The result of the model in `--checkpoint`, if one was given."""
    if arguments.checkpoint is None:
        return {}
    return {"LearnedTV": LearnedTV.load(arguments.checkpoint)(y, operator)}


def visible(image: Tensor) -> Tensor:
    return (image.abs() if image.is_complex() else image).detach().clamp(0, 1)


def score(image: Tensor, truth: Tensor) -> float:
    """The PSNR of one image or sequence, or of its magnitude."""
    return psnr(*(visible(x).flatten(1, -3) for x in (image, truth))).item()


def show(
    arguments: argparse.Namespace,
    images: dict[str, Tensor],
    truth: Tensor | None,
    maps: dict[str, Tensor] | None = None,
) -> None:
    """Save the images side by side, each with its PSNR, then the `maps`; of frames, the first."""
    panels = images | ({} if truth is None else {"truth": truth}) | (maps or {})
    figure = Figure(figsize=(3 * len(panels), 3.3), layout="constrained")
    for axes, (name, image) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        if truth is not None and name in images:
            print(name := f"{name}, {score(image, truth):.1f} dB")
        image = visible(image[:, :, 0] if image.ndim == 5 else image)
        axes.imshow(image[0].permute(1, 2, 0).squeeze(2).numpy(), cmap="gray", vmin=0, vmax=1)
        axes.set_title(name)
        axes.set_axis_off()
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(path := arguments.out / f"{Path(sys.argv[0]).stem}.jpg", dpi=90)
    print(f"wrote {path}")
