"""PSNR and time of a denoiser at its own depth and ten times deeper, with the level estimated.

python benchmarks/denoising_quality.py BSD68_FOLDER [--model NAME_OR_FILE] [--noise 25]
"""

import statistics
from pathlib import Path

import torch
from measure import now, parser_for

from torchpd.training import psnr, read_image
from torchpd.training._fit.runs import load


@torch.no_grad()
def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--model", "--checkpoint", default="restore-gray")
    parser.add_argument("--noise", type=float, nargs="+", default=[15, 25, 50])
    parser.add_argument("--depths", type=int, nargs="+", default=[1, 10])
    arguments = parser.parse_args()
    model = load(arguments.model).to(arguments.device)
    images = [read_image(file)[None] for file in sorted(arguments.folder.glob("*.png"))]
    print("noise | iterations | PSNR (dB) | seconds an image")
    for noise in arguments.noise:
        for iterations in (depth * model.iterations for depth in arguments.depths):
            generator, scores, seconds = torch.Generator().manual_seed(0), [], []
            for x in images:
                y = x + noise / 255 * torch.randn(x.shape, generator=generator)
                y, start = y.to(arguments.device), now()
                restored = model(y, iterations=iterations)
                seconds.append(now() - start)
                scores.append(psnr(restored.clamp(0, 1).cpu(), x).item())
            score, typical = statistics.mean(scores), statistics.median(seconds)
            print(f"{noise:g} | {iterations} | {score:.3f} | {typical:.3f}", flush=True)


if __name__ == "__main__":
    main()
