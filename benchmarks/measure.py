"""Timing and memory, shared by the benchmarks."""

import re
import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path


def seconds(runs: Mapping[str, Callable[[], object]], rounds: int = 5) -> dict[str, float]:
    """The median time of each run. They take turns, so that a busy moment slows all alike."""
    times: dict[str, list[float]] = {name: [] for name in runs}
    for turn in range(rounds + 1):
        for name, run in runs.items():
            began = time.perf_counter()
            while True:
                start = time.perf_counter()
                run()
                if turn:  # the first turn compiles and warms up
                    times[name].append(time.perf_counter() - start)
                if time.perf_counter() - began > 0.1:
                    break
    return {name: statistics.median(values) for name, values in times.items()}


def memory(field: str) -> float:
    """Megabytes resident now ("VmRSS") or at the peak ("VmHWM"). Linux only."""
    match = re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())
    assert match is not None
    return int(match[1]) * 1024 / 1e6
