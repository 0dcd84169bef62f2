"""Runs kernels that release the GIL on several threads.

They borrow PyTorch's OpenMP threads where it has them: after each torch operation those spin for
milliseconds, and would take half the time of any other thread. Numba's own pools are not used,
since they abort after a fork or under concurrent calls.
"""

import ctypes
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch

WORTH_A_THREAD = 100_000  # tuned: the visits to a pixel that repay a thread
_Body = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_IMPORTING_PROCESS = os.getpid()


def worthwhile_threads(work: int) -> int:
    """PyTorch's thread count, or fewer for little `work`, counted in visits to a pixel."""
    return max(1, min(torch.get_num_threads(), work // WORTH_A_THREAD))


def in_parallel(task: Callable[[int, slice], None], items: int, threads: int) -> None:
    """Call `task(thread, part)` for `threads` even parts of `range(items)`."""
    waiting, finished, errors = list(range(threads)), [], []

    def take_parts(_: object = None) -> None:
        try:
            while (i := _popped(waiting)) is not None:
                task(i, slice(items * i // threads, items * (i + 1) // threads))
                finished.append(i)
        except BaseException as error:  # it cannot travel through the C frames
            errors.append(error)

    # A forked child inherits OpenMP's state but none of its threads.
    fork_join = _openmp() if os.getpid() == _IMPORTING_PROCESS else None
    if threads == 1:
        take_parts()
    elif fork_join is not None:
        fork_join(_Body(take_parts), None, torch.get_num_threads(), 0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(take_parts, range(threads)))
    if errors or len(finished) < threads:
        raise errors[0] if errors else RuntimeError("a kernel thread was interrupted")


def _popped(waiting: list[int]) -> int | None:
    try:
        return waiting.pop()
    except IndexError:
        return None


@functools.cache
def _openmp() -> Callable[..., None] | None:
    """The entry to a parallel region of the OpenMP runtime that PyTorch links, if any."""
    try:
        entry = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    entry.argtypes, entry.restype = [_Body, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return entry
