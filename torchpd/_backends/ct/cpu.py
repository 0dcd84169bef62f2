"""Hands CT's operators to the Numba kernels."""

import torch.nn.functional as F
from torch import Tensor

from torchpd._backends.cpu.arrays import arrays
from torchpd._backends.cpu.threads import in_parallel, worthwhile_threads
from torchpd._backends.ct import cpu_loops as loops
from torchpd.operators._line_sums import MARGIN, folded, unfolded


def line_sums(value: Tensor, rays: Tensor, height: int, width: int, adjoint: bool) -> Tensor:
    planes, count, side = value.shape[:2].numel(), rays.shape[2:].numel(), max(height, width)
    extra = -count % loops.LANES
    (table,) = arrays(F.pad(rays.flatten(2), (0, extra)))
    threads = worthwhile_threads(planes * count * side)
    if not adjoint:
        totals = value.new_zeros(planes, count + extra)
        lines, sums = arrays(unfolded(value).flatten(0, 1), totals)
        in_parallel(
            lambda _, part: loops.project(lines, table, sums, part.start, part.stop),
            (count + extra) // loops.LANES,
            threads,
        )
        return totals[:, :count].reshape(*value.shape[:2], *rays.shape[2:]).contiguous()
    result = value.new_empty(*value.shape[:2], side, 2 * (side + 2 * MARGIN))
    scratch = value.new_zeros(threads, loops.BAND, result.shape[3], 2)
    padded = F.pad(value.reshape(planes, count), (0, extra))
    sums, lines, pairs = arrays(padded, result.flatten(0, 1), scratch)
    in_parallel(
        lambda i, part: loops.spread(sums, table, lines, pairs[i], part.start, part.stop),
        planes * -(-side // loops.BAND),
        threads,
    )
    return folded(result, height, width)


def smear(lines: Tensor, views: Tensor, height: int, width: int) -> Tensor:
    result = lines.new_zeros(*lines.shape[:2], height, width + -width % loops.LANES)
    operands = arrays(lines.flatten(0, 1), views, result.flatten(0, 1))
    in_parallel(
        lambda _, part: loops.smear(*operands, width, part.start, part.stop),
        height,
        worthwhile_threads(result.numel() * views.shape[1]),
    )
    return result[..., :width].contiguous()
