"""Peak memory of `torchpd reconstruct` on stacks under a cap, and how soon it refuses one."""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import skimage.data
import tifffile

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--side", type=int, default=256, help="of a plane, up to 512")
parser.add_argument("--cap", type=float, default=1500, help="on the data segment, in MB")
arguments = parser.parse_args()
plane = skimage.data.camera()[: arguments.side, : arguments.side] / 255


def report(label: str, *words: object) -> None:
    cap, start = int(1e6 * arguments.cap), time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-m", "torchpd.training", *map(str, words)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (cap, cap)),
    ) as process:
        said, usage = process.stdout.read(), os.wait4(process.pid, 0)[2]
    peak, seconds = usage.ru_maxrss * 1024 / 1e6, time.perf_counter() - start
    print(f"{label:<14}{peak:5.0f} MB {seconds:5.1f} s  {said.splitlines()[-1]}", flush=True)


with tempfile.TemporaryDirectory() as folder:
    generator = np.random.default_rng(0)
    for count in (2, 100, 1000):  # the first fills Numba's cache
        planes = (generator.normal(plane, 0.1).astype("f4") for _ in range(count))
        path = Path(folder, f"{count}.tif")
        tifffile.imwrite(path, planes, shape=(count, *plane.shape), dtype="f4")
        report(f"{count} planes", "reconstruct", path, "--device", "cpu")
    tifffile.imwrite(path, shape=(1000, 1024, 1024), dtype="u1")  # sparse on disk
    report("over the limit", "reconstruct", path, "--device", "cpu")
    report("--version", "--version")
