"""The connected components of a program, each of which has units of its own."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._core.batch import largest, or_else
from torchpd._engine.programs.program import Program

SAMPLED = 128  # tuned: a quantile is estimated from about this many entries
# A bound this many times the ordinary data stands for "no bound". Tuned: 1e10 must count so beside
# data of up to 1e3, and the real programs of the benchmarks must keep their units.
NO_BOUND = 1e7


class Components(NamedTuple):
    """Labels below `number` for the columns and rows of a program's connected components."""

    columns: Tensor
    rows: Tensor
    number: int

    def largest(self, values: Tensor, labels: Tensor) -> Tensor:
        """The largest of `values` `(B, k)` in each component: `(B, number)`."""
        if self.number == 1:
            return largest(values)[:, None]
        sizes = values.abs().expand(-1, len(labels))
        empty = sizes.new_zeros(len(sizes), self.number)
        return empty.scatter_reduce(1, labels.expand_as(sizes), sizes, "amax")

    def spread(self, values: Tensor, labels: Tensor) -> Tensor:
        """One value for each component, as one that broadcasts against the entries."""
        return values if self.number == 1 else values[:, labels]

    def largest_around(self, values: Tensor, labels: Tensor) -> Tensor:
        """For each entry, the largest of `values` in its component."""
        return self.spread(self.largest(values, labels), labels)

    def ordinary(self, values: Tensor, labels: Tensor) -> Tensor:
        """`without_huge` in each component."""
        sizes = values.abs().expand(-1, len(labels))
        return without_huge(sizes, lambda v: self.largest_around(v, labels))

    def quantile(self, values: Tensor, labels: Tensor, level: float) -> Tensor:
        """A quantile `(B, number)` of the nonzero `values` `(B, k)` in each component, or zero."""
        sizes = values.abs().expand(-1, len(labels))
        if self.number == 1 and level == 0:
            return or_else(sizes, torch.inf).amin(1, True).nan_to_num(posinf=0.0)
        if self.number == 1 or not len(labels):
            sample = sampled(sizes)
            sample = sample if sample.any(1).all() else sizes
            return nonzero_quantile(sample, level).expand(-1, self.number)
        by_size, order = or_else(sizes, torch.inf).sort(1)
        ordered = by_size.gather(1, labels[order].argsort(dim=1, stable=True))
        counts = torch.bincount(labels, minlength=self.number)
        known = sizes.new_zeros(len(sizes), self.number).index_add(1, labels, (sizes > 0).to(sizes))
        places = counts.cumsum(0) - counts + (level * (known - 1).relu()).long()
        return torch.where(known > 0, ordered.gather(1, places.clamp(max=len(labels) - 1)), 0)


def components_of(program: Program) -> Components:
    """Variables are in one component if a chain of rows, or of entries of `P`, links them."""
    (m, n), device = program.K.shape, program.K.values.device
    # A function other than a box or a quadratic may link all variables too.
    is_general = program.box is None or program.has_g or program.objective is None
    if is_general or any(M is not None and M.has_full_row() for M in (program.K, program.P)):
        labels = torch.zeros(n + m, dtype=torch.long, device=device)
        return Components(labels[:n], labels[n:], 1)
    rows, columns = program.K.pattern()
    links = [(rows + n, columns)] + ([] if program.P is None else [program.P.pattern()])
    ends = torch.cat([torch.stack(link) for link in links], 1)
    labels = torch.arange(n + m, device=device)
    while not torch.equal(*(pairs := labels[ends])):
        labels = labels.scatter_reduce(0, pairs.amax(0), pairs.amin(0), "amin")
        while not torch.equal(labels, roots := labels[labels]):
            labels = roots
    names, labels = labels.unique(return_inverse=True)
    return Components(labels[:n], labels[n:], len(names))


def without_huge(
    sizes: Tensor, most: Callable[[Tensor], Tensor] = lambda v: largest(v)[:, None]
) -> Tensor:
    """`sizes` `(B, k)` with zeros for those that stand for infinity, and so give no unit.

    Ratios cannot tell data of 1 beside bounds of 1e16 from rounding errors of 1e-16 beside data of
    1. So the entry that is nearest to 1 is taken to be ordinary.
    """
    nearness = sizes.detach().minimum(sizes.detach().reciprocal())
    ordinary = most(torch.where(nearness == most(nearness), sizes.detach(), 0))
    return torch.where(sizes <= NO_BOUND * ordinary, sizes, 0)


def sampled(sizes: Tensor) -> Tensor:
    return sizes[:, :: sizes.shape[1] // SAMPLED | 1]


def nonzero_quantile(sizes: Tensor, level: float) -> Tensor:
    """A quantile of the nonzero entries of `(B, k)`, as `(B, 1)`; zero if there are none."""
    if sizes.shape[1] == 0:
        return sizes.new_zeros(len(sizes), 1)
    zeros = (sizes == 0).sum(1, keepdim=True)
    place = zeros + (level * (sizes.shape[1] - 1 - zeros)).long()
    return sizes.sort(1).values.gather(1, place.clamp(max=sizes.shape[1] - 1))
