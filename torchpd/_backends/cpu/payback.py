"""Puts off compiling a module of kernels until torch operations have cost a good part of that.

Until then a job runs its reference, and is charged an estimate of the time. It is an estimate from
shapes, and no clock, so that a program takes the same path on every run. Nothing here loads Numba.
"""

import functools
import os
import sys
from collections import defaultdict
from pathlib import Path

from torchpd._backends import cpu

# Tuned, in seconds. Compiling takes 5 to 15, but only once, since the result stays on disk.
PATIENCE = 3.0
_spent: defaultdict[str, float] = defaultdict(float)
_is_long_job = os.environ.get("TORCHPD_KERNELS") == "always"


def expect_long_job() -> None:
    """From now on, every kernel runs from its first call."""
    global _is_long_job
    _is_long_job = True


def is_repaid(loops: str, seconds: float = 0.0) -> bool:
    """Whether a module such as "ct.cone_cpu" should do work that takes torch these `seconds`.

    Once true, it stays true. It is never true if the kernels do not build.
    """
    _spent[loops] += seconds
    is_due = _is_long_job or _spent[loops] >= PATIENCE or _was_compiled(loops)
    return is_due and cpu.is_available()


def _was_compiled(loops: str) -> bool:
    return f"torchpd._backends.{loops}" in sys.modules or _is_on_disk(loops)


@functools.cache
def _is_on_disk(loops: str) -> bool:
    """Whether Numba has an index for one of the kernels. A wrong guess costs time and no more."""
    source = Path(__file__).parents[1].joinpath(*loops.split("."))
    index = f"{source.name}.*.py{sys.version_info.major}{sys.version_info.minor}*.nbi"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        folder, inside = Path(chosen), f"{source.parent.name}_*"
    elif os.access(source.parent, os.W_OK):
        folder, inside = source.parent, "__pycache__"
    else:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        folder, inside = Path(home, "numba"), f"{source.parent.name}_*"
    try:
        return any(folder.glob(f"{inside}/{index}"))
    except OSError:
        return False
