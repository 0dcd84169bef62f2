"""Whether a solve will fit. A GPU refuses an allocation, but Linux grants it and kills later."""

import functools
import math
import os
from contextlib import suppress
from pathlib import Path

import torch

CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def has_room(entries: float, device: torch.device) -> bool:
    """For that many numbers in double precision."""
    return device.type != "cpu" or 8 * entries <= host_memory()


@functools.cache
def host_memory() -> float:
    """The bytes of the machine or its container; infinite where they are unknown."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)
