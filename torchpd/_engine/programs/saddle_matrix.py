"""The sparse matrix `[[P + diag(d), Kᵀ], [K, −E]]`, which all direct solves of a program share."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpd._core.batch import Pair
from torchpd._core.tree import Node
from torchpd._engine.programs.sparse_factors import Analysis, Factor, analysis_of
from torchpd.operators._entries import Entries

Factoring = Callable[[Analysis, Tensor], Factor]  # a backend's `factor`
MOST_HELD = 1 << 27  # derived: the entries of a batch's factors that fit in 1 GB


class SaddlePattern(Node):
    """Where in the analysed upper triangle the entries of `d`, `K`, `E` and `P` go, in that order.

    `slots` and `weights` are `(1 or B, ·)`. Both halves of a symmetric pair go to one slot.
    """

    batch_fields = ("slots", "weights")

    def __init__(
        self, analysis: Analysis, slots: Tensor, weights: Tensor, factor: Factoring
    ) -> None:
        self.analysis, self.slots, self.weights, self.factor = analysis, slots, weights, factor

    def factored(self, P: Entries | None, K: Entries, d: Tensor, E: Tensor) -> Factor:
        """For each sample of `E`, which holds its entries. `P` may be left out."""
        parts = [d, K.values, -E] + ([] if P is None else [P.values])
        entries = torch.cat([part.expand(len(E), -1) for part in parts], 1)
        slots, weights = (part[:, : entries.shape[1]] for part in (self.slots, self.weights))
        values = entries.new_zeros(len(E), len(self.analysis.rows))
        values.scatter_add_(1, slots.expand_as(entries), entries.mul_(weights))
        return self.factor(self.analysis, values)


def saddle_pattern(
    P: Entries | None, K: Entries, blocks: Pair | None, batch: int, factor: Factoring
) -> SaddlePattern | None:
    """`E` is diagonal, or has entries at the rows and columns `blocks`, and may then outgrow `K`.

    None if the factors of a `batch` would not fit, or the matrices are not on the CPU.
    """
    if not K.values.is_cpu:
        return None
    (m, n), K = K.shape, K.sparse()
    size = n + (m if blocks is None else int(blocks[0].max()) + 1)
    diagonal = torch.arange(size, device="cpu")[None]
    of_E = (diagonal[:, n:],) * 2 if blocks is None else (blocks[0] + n, blocks[1] + n)
    parts = [(diagonal[:, :n],) * 2, (K.columns, K.rows + n), of_E]
    parts += [] if P is None else [(P.sparse().rows, P.sparse().columns)]
    patterns = max(len(rows) for rows, _ in parts)
    rows, columns = (
        torch.cat([index.expand(patterns, -1) for index in side], 1)
        for side in zip(*parts, strict=True)
    )
    places = rows.maximum(columns) * size + rows.minimum(columns)
    places, slots = places.unique(return_inverse=True)
    analysis = analysis_of(places, size)
    if analysis is None or batch * analysis.fill > MOST_HELD:
        return None
    is_paired = (rows != columns) & ((rows < n) == (columns < n))
    return SaddlePattern(analysis, slots, 1 - is_paired.double() / 2, factor)
