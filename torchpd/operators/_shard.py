"""Where one rank's measurements lie among those of all ranks."""

import math

import torch
import torch.distributed as dist
from torch import Tensor

from torchpd._core.batch import flat
from torchpd._core.ranks import Ranks


class Shard:
    """This rank has `count` entries along `axis`, at `indices`; by default in the order of ranks.

    With a `shape`, that is the shape of this rank's samples, and the whole is a vector `(B, n)`.
    """

    def __init__(
        self,
        ranks: Ranks,
        axis: int,
        count: int,
        indices: Tensor | None = None,
        shape: tuple[int, ...] | None = None,
    ) -> None:
        self.ranks, self.axis, self.count, self.shape = ranks, axis, count, shape
        counts = ranks.listed(count)
        self.length, start = sum(counts), sum(counts[: dist.get_rank(ranks.group)])
        self.indices = torch.arange(start, start + count, device="cpu")
        if any(ranks.listed(indices is not None)):
            fits = indices is not None and indices.shape == (count,)
            named = self.gathered(indices if indices is not None and fits else -1 - self.indices, 0)
            if named.sort().values.tolist() != list(range(self.length)):
                raise ValueError(
                    f"the ranks have {counts} views or coils, so their indices must have those "
                    f"lengths, and together name each of 0 to {self.length - 1} once"
                )
            self.indices = named[self.indices]

    def gathered(self, own: Tensor, axis: int | None = None) -> Tensor:
        """The measurements of all ranks; or with an `axis`, any tensor that is split like them."""
        if axis is None:
            own, axis = self._checked(own), self.axis
        whole = own.new_zeros(self._whole_shape(own, axis))
        return self.ranks.total(whole.index_copy(axis, self.indices.to(own.device), own))

    def like(self, own: Tensor) -> Tensor:
        """Zeros in the shape of the gathered measurements."""
        return own.new_zeros(()).expand(self._whole_shape(self._checked(own), self.axis))

    def widened(self, value: Tensor) -> Tensor:
        """For a `value` that has the rank of this rank's measurements and broadcasts against them,
        one that does so for the whole. It is shared if it is constant along the axis."""
        varies = math.prod(value.shape[1:]) > 1
        if self.shape is not None:
            is_own = any(self.ranks.listed(varies))
            return self.gathered(value.expand(-1, *self.shape)) if is_own else flat(value)
        if not all(self.ranks.listed(value.shape[self.axis] == self.count)):
            return value
        return self.gathered(value) if any(self.ranks.listed(varies)) else value

    def own(self, whole: Tensor) -> Tensor:
        """This rank's part of the measurements, or of what broadcasts against them."""
        whole = self.ranks.shared(whole)
        if whole.shape[self.axis] != self.length:
            return whole if self.shape is None else whole.reshape(-1, *(1,) * len(self.shape))
        part = whole.index_select(self.axis, self.indices.to(whole.device))
        return part if self.shape is None else part.unflatten(1, self.shape)

    def _checked(self, own: Tensor) -> Tensor:
        if self.shape is not None and own.shape[1:] == self.shape:
            return flat(own)
        if self.shape is None and own.ndim > abs(self.axis) and own.shape[self.axis] == self.count:
            return own
        wanted = self.shape or f"{self.count} entries along axis {self.axis}"
        raise ValueError(
            f"Sharded needs this rank's own measurements, whose samples have {wanted}; "
            f"got shape {tuple(own.shape)}"
        )

    def _whole_shape(self, own: Tensor, axis: int) -> list[int]:
        shape = list(own.shape)
        shape[axis] = self.length
        return shape
