"""PSNR and time of a denoiser at its own depth and ten times deeper, with the level estimated.

python benchmarks/denoising_quality.py BSD68_FOLDER [--checkpoint FILE] [--noise 15 25 50]
"""

import argparse
import statistics
import time
from pathlib import Path

import torch

from torchpd.layers import LearnedTV
from torchpd.training import psnr, read_image


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--checkpoint", type=Path)
    parser.add_argument("--noise", type=float, nargs="+", default=[15, 25, 50])
    arguments = parser.parse_args()
    path = arguments.checkpoint
    model = LearnedTV.load(path) if path else LearnedTV.pretrained("denoise-gray")
    images = [read_image(file)[None] for file in sorted(arguments.folder.glob("*.png"))]
    print("noise | iterations | PSNR (dB) | seconds an image")
    for noise in arguments.noise:
        for iterations in (model.iterations, 10 * model.iterations):
            generator, scores, seconds = torch.Generator().manual_seed(0), [], []
            for x in images:
                y = x + noise / 255 * torch.randn(x.shape, generator=generator)
                start = time.perf_counter()
                with torch.no_grad():
                    restored = model(y, iterations=iterations)
                seconds.append(time.perf_counter() - start)
                scores.append(psnr(restored.clamp(0, 1), x).item())
            score, typical = statistics.mean(scores), statistics.median(seconds)
            print(f"{noise:g} | {iterations} | {score:.3f} | {typical:.3f}", flush=True)


if __name__ == "__main__":
    main()
