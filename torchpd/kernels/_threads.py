"""Plain threads for kernels that release the GIL.

Numba's own pools abort after a fork or under concurrent calls, depending on which is installed.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process: a forked child inherits none of the threads."""
    return ThreadPoolExecutor(max(32, os.cpu_count() or 1), thread_name_prefix="torchpd")


def in_parallel(task: Callable[[int, slice], None], items: int, threads: int) -> None:
    """Call `task(thread, part)` for `threads` even parts of `range(items)`."""
    parts = [slice(items * i // threads, items * (i + 1) // threads) for i in range(threads)]
    others = [_pool(os.getpid()).submit(task, i, parts[i]) for i in range(1, threads)]
    try:
        task(0, parts[0])
    finally:
        wait(others)
    for other in others:
        other.result()
