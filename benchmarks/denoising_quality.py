"""PSNR and time of a denoiser at its own depth and ten times deeper, with the level estimated.

python benchmarks/denoising_quality.py BSD68_FOLDER [--checkpoint FILE] [--noise 25] [--device D]
"""

import statistics
from pathlib import Path

import torch
from measure import now, parser_for

from torchpd.layers import LearnedTV
from torchpd.training import psnr, read_image


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--checkpoint", type=Path)
    parser.add_argument("--noise", type=float, nargs="+", default=[15, 25, 50])
    arguments = parser.parse_args()
    path = arguments.checkpoint
    model = LearnedTV.load(path) if path else LearnedTV.pretrained("denoise-gray")
    model = model.to(arguments.device)
    images = [read_image(file)[None] for file in sorted(arguments.folder.glob("*.png"))]
    print("noise | iterations | PSNR (dB) | seconds an image")
    for noise in arguments.noise:
        for iterations in (model.iterations, 10 * model.iterations):
            generator, scores, seconds = torch.Generator().manual_seed(0), [], []
            for x in images:
                y = (x + noise / 255 * torch.randn(x.shape, generator=generator)).to(
                    arguments.device
                )
                start = now()
                with torch.no_grad():
                    restored = model(y, iterations=iterations)
                seconds.append(now() - start)
                scores.append(psnr(restored.clamp(0, 1).cpu(), x).item())
            score, typical = statistics.mean(scores), statistics.median(seconds)
            print(f"{noise:g} | {iterations} | {score:.3f} | {typical:.3f}", flush=True)


if __name__ == "__main__":
    main()
