"""Shares the samples of a batch among threads."""

from collections.abc import Callable

from torchpd._backends.cpu.arrays import Arrays
from torchpd._backends.cpu.threads import in_parallel, worthwhile_threads


def in_parts(task: Callable[..., None], *groups: Arrays, work: int) -> None:
    """Call `task(*groups)` with each thread's rows. An array of one row is shared."""
    if (threads := worthwhile_threads(work)) == 1:
        return task(*groups)

    def on_part(_: int, part: slice) -> None:
        task(*(tuple(a if len(a) == 1 else a[part] for a in group) for group in groups))

    batch = max(len(array) for group in groups for array in group)
    in_parallel(on_part, batch, min(batch, threads))
