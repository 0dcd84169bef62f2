"""The command with no flags, on scenes whose edges are up to a million times the noise.

python benchmarks/high_contrast.py [--picture docs/images/phantom.png]
"""

import contextlib
import io
import itertools
import tempfile
from pathlib import Path

import numpy as np
import scipy.ndimage
import tifffile
from measure import parser_for

from torchpd.training._cli.main import main

SIDE, BLOCK = 192, 32
CONTRASTS = (1, 10, 1e2, 1e3, 1e4, 1e6)
# The deviation of the noise, and the background. What exceeds an integer's range saturates.
TYPES = {"uint8": (3, 40), "uint16": (6, 500), "float32": (0.01, 0.2)}


def shapes() -> dict[str, np.ndarray]:
    rows, columns = np.mgrid[:SIDE, :SIDE]
    radius = np.hypot(rows - 0.47 * SIDE, 1.2 * (columns - 0.52 * SIDE)) / SIDE
    points = (rows % 59 == 11) & (columns % 67 == 7)
    beads = scipy.ndimage.gaussian_filter(1.0 * points, 1.5)
    return {
        "edge": 1.0 * (columns + 0.3 * rows > 0.7 * SIDE),
        "soft ring": scipy.ndimage.gaussian_filter(1.0 * (abs(radius - 0.36) < 0.03), 1),
        "points": 1.0 * points,
        "beads": beads / beads.max(),
        "bars": 1.0 * ((columns % 24 < 4) & (abs(rows - 0.4 * SIDE) < SIDE / 4)),
    }


def noise(shape: tuple[int, ...], width: float, generator: np.random.Generator) -> np.ndarray:
    values = scipy.ndimage.gaussian_filter(generator.standard_normal(shape), width, mode="wrap")
    return values / values.std()


def restored(y: np.ndarray) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        tifffile.imwrite(Path(folder, "y.tif"), y)
        with contextlib.redirect_stderr(io.StringIO()):
            main(["reconstruct", str(Path(folder, "y.tif"))])
        return tifffile.imread(Path(folder, "y-restored.tif")).astype(float)


def over_blocks(values: np.ndarray) -> np.ndarray:
    """Blocks overlap by half."""
    blocks = np.lib.stride_tricks.sliding_window_view(values, (BLOCK, BLOCK))
    return blocks[:: BLOCK // 2, :: BLOCK // 2].reshape(-1, BLOCK**2)


def sweep() -> None:
    print("type | noise | result over input, RMS error: worst block | flat blocks, best | worst")
    generator = np.random.default_rng(0)
    for (name, (level, background)), width in itertools.product(TYPES.items(), (0, 1)):
        worst, flat = [], []
        for (kind, shape), contrast in itertools.product(shapes().items(), CONTRASTS):
            truth = background + level * contrast * shape
            y = truth + level * noise(shape.shape, width, generator)
            if name != "float32":
                truth, y = (v.clip(0, np.iinfo(name).max) for v in (truth, y.round()))
            y = y.astype(name)
            before, after = (
                np.linalg.norm(over_blocks(v - truth), axis=1) for v in (y, restored(y))
            )
            ratios = after / np.maximum(before, 1e-9)
            is_flat = (np.ptp(over_blocks(truth), axis=1) < level / 100) & (before > 0)
            worst.append((ratios.max(), f"{kind} of {contrast:g}"))
            flat += [(ratio, worst[-1][1]) for ratio in ratios[is_flat]]
        figures = (f"{ratio:.2f} ({scene})" for ratio, scene in (max(worst), min(flat), max(flat)))
        print(name, "correlated" if width else "white", *figures, sep=" | ", flush=True)


def draw_phantom(path: Path) -> None:
    """A head in Hounsfield units, with faint lesions, and noise of 5 correlated over a pixel."""
    import matplotlib.pyplot as plt

    rows, columns = np.mgrid[-256:256, -256:256]
    radius = np.hypot(rows / 225, columns / 180)
    head = np.select([radius < 0.86, radius < 0.94, radius < 1], [32.0, 1500, 40], -1000)
    for row, column, size, value in ((-60, -50, 22, -12), (40, 60, 12, 15), (90, -30, 5, 25)):
        head += value * (np.hypot(rows - row, columns - column) < size)
    truth = scipy.ndimage.gaussian_filter(head, 1)
    y = (truth + 5 * noise(truth.shape, 1, np.random.default_rng(0))).round().astype("int16")
    x = restored(y)
    for name, error in (("input", y - truth), ("result", x - truth)):
        brain = error[radius < 0.84]
        print(f"{name}: RMS error in the brain {brain.std():.2f}, worst {abs(error).max():.1f}")
    figure, axes = plt.subplots(1, 3, figsize=(12, 4.3), layout="constrained")
    panels = (
        ("Input, 0 to 70 HU", y, 0, 70),
        ("Result", x, 0, 70),
        ("Removed, ±20 HU", y - x, -20, 20),
    )
    for axis, (title, image, low, high) in zip(axes, panels, strict=True):
        axis.imshow(image, cmap="gray", vmin=low, vmax=high)
        axis.set_title(title)
        axis.axis("off")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("--picture", type=Path, help="draw a head phantom there instead")
    picture = parser.parse_args().picture
    sweep() if picture is None else draw_phantom(picture)
