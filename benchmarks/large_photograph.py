"""The time and peak memory of `torchpd reconstruct` on a noisy 24-megapixel JPEG."""

import tempfile
import time
from pathlib import Path

import numpy as np
import skimage.data
from measure import memory, parser_for
from PIL import Image

from torchpd.training._cli.main import main

device = parser_for(__doc__).parse_args().device
with tempfile.TemporaryDirectory() as folder:
    tile = skimage.data.coffee() + np.random.default_rng(0).normal(0, 15, (400, 600, 3))
    pixels = np.tile(tile.clip(0, 255).astype(np.uint8), (10, 10, 1))
    Image.fromarray(pixels).save(path := Path(folder, "photo.jpg"), quality=95)
    start = time.perf_counter()
    main(["reconstruct", str(path), "--device", str(device)])
    print(f"{time.perf_counter() - start:.0f} s | process peak {memory('VmHWM'):.0f} MB")
