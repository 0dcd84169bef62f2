"""Timing and memory, shared by the benchmarks."""

import argparse
import re
import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import torch

from torchpd._backends.cpu.payback import expect_long_job


def parser_for(description: str | None) -> argparse.ArgumentParser:
    expect_long_job()  # the times are those of compiled kernels
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", type=_device, default="cpu", help="such as cuda")
    return parser


def _device(name: str) -> torch.device:
    device = torch.device(name)
    if device.type != "cpu" and device.index is not None:
        torch.accelerator.set_device_index(device.index)
    return device


def now() -> float:
    """The time once a GPU in use has finished all that it was given."""
    if torch.accelerator.is_available():
        torch.accelerator.synchronize()
    return time.perf_counter()


def seconds(runs: Mapping[str, Callable[[], object]], rounds: int = 5) -> dict[str, float]:
    """The median time of each run. They take turns, so that a busy moment slows all alike."""
    times: dict[str, list[float]] = {name: [] for name in runs}
    for turn in range(rounds + 1):
        for name, run in runs.items():
            began = now()
            while True:
                start = now()
                run()
                if turn:  # the first turn compiles and warms up
                    times[name].append(now() - start)
                if now() - began > 0.1:
                    break
    return {name: statistics.median(values) for name, values in times.items()}


def memory(field: str) -> float:
    """Megabytes resident now ("VmRSS") or at the peak ("VmHWM"). Linux only."""
    match = re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())
    assert match is not None
    return int(match[1]) * 1024 / 1e6
