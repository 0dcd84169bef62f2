"""Sums over the ranks of torch.distributed, with gradients, that fail instead of hanging.

A tensor is either shared, and then it and its gradient are the same on every rank, or a rank's own.
`Ranks.total` leads from own tensors to a shared one, and `Ranks.shared` the other way. Each is the
other's backward pass.
"""

import zlib
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchpd._core.batch import finite_part, real_dtype
from torchpd._core.tracing import exporting, plain, transformed, untraced
from torchpd._core.tree import Node, Tree, filled, leaves

HEADER = 127  # tuned: so few numbers travel as fast as one
COMPARED = 256  # tuned: about this many entries of a tensor are compared between the ranks


class NodeFailure(RuntimeError):
    """Another process died, or did not answer in time."""


class Ranks:
    """The processes of `group`, which must all make the same calls in the same order."""

    def __init__(self, group: dist.ProcessGroup | None, timeout: float) -> None:
        self.group, self.timeout = group, timeout

    def __deepcopy__(self, memo: object) -> "Ranks":
        return self

    def total(self, own: Tensor) -> Tensor:
        """The sum over the ranks."""
        return untraced(_Crossing.apply, self, own, True)

    def shared(self, value: Tensor) -> Tensor:
        """`value` for this rank's own use, so that its gradient is summed over the ranks."""
        if not (transformed() or (value.requires_grad and torch.is_grad_enabled())):
            return value
        return untraced(_Crossing.apply, self, value, False)

    def listed(self, number: int) -> list[int]:
        """The `number` of each rank."""
        numbers = [0] * dist.get_world_size(self.group)
        numbers[dist.get_rank(self.group)] = number
        return self.total(torch.tensor(numbers, device="cpu")).tolist()

    def first(self, value: Tensor) -> Tensor:
        """The first rank's `value`, without a gradient."""
        is_first = dist.get_rank(self.group) == 0
        own = value.detach() if is_first else torch.zeros_like(value)
        return self.total(own)

    def check_same(self, tree: object, message: str, description: str = "") -> None:
        """Raise `ValueError` on all ranks if their tensors differ by more than rounding."""
        tensors = [t.detach() for t in leaves(tree) if t.layout == torch.strided]
        shapes = description + repr([(t.shape, t.dtype) for t in tensors])
        if len(set(self.listed(zlib.crc32(shapes.encode())))) > 1:
            raise ValueError(message)
        if not (tensors := [t for t in tensors if plain(t) and t.numel()]):
            return
        samples = [_sampled(tensor) for tensor in tensors]
        firsts = self.first(torch.cat(samples)).split([len(sample) for sample in samples])
        differs = any(
            (sample - first).abs().max() > _rounding(tensor) * first.abs().max()
            for tensor, sample, first in zip(tensors, samples, firsts, strict=True)
        )
        if any(self.listed(differs)):
            raise ValueError(message)

    def summed(self, value: Tensor) -> Tensor:
        if exporting():
            raise RuntimeError("a Sharded operator cannot be exported; export with the whole one")
        # Messages of two sizes would abort the process. So a header of one size goes first, with a
        # hash of the shape, and with the value itself if that fits.
        code = zlib.crc32(repr((value.shape, value.dtype)).encode())
        header = value.new_full((1 + HEADER,), code, dtype=torch.float64)
        if fits := value.numel() <= HEADER and not value.is_complex():
            header[1 : 1 + value.numel()] = value.flatten()
        header = self._reduced(header)
        if header[0] != code * dist.get_world_size(self.group):
            raise RuntimeError(
                f"the ranks are out of step: this one sends {value.dtype} of shape "
                f"{tuple(value.shape)}, and another does not. All must make the same calls, and "
                "the same backward passes, on images of one shape and dtype"
            )
        if fits:
            return header[1 : 1 + value.numel()].reshape(value.shape).to(value.dtype, copy=True)
        return self._reduced(value)

    def _reduced(self, value: Tensor) -> Tensor:
        group = dist.group.WORLD if self.group is None else self.group
        assert group is not None
        is_carried = not value.is_cpu or "cpu" in dist.get_backend_config(group)
        device = value.device if is_carried else torch.accelerator.current_accelerator()
        result = torch.empty(value.shape, dtype=value.dtype, device=device).copy_(value)
        options = dist.AllreduceOptions()
        options.timeout = timedelta(seconds=self.timeout)
        try:
            message = torch.view_as_real(result) if result.is_complex() else result
            group.allreduce([message], options).wait(options.timeout)
        except RuntimeError as error:
            raise NodeFailure(
                f"rank {dist.get_rank(group)} lost another rank: it died, or was silent for "
                f"longer than the timeout of {self.timeout:g} s"
            ) from error
        return result.to(value.device)


class _Crossing(torch.autograd.Function):
    """The sum over the ranks if it `sums`, and otherwise its transpose, the identity."""

    @staticmethod
    def forward(ranks: Ranks, value: Tensor, sums: bool) -> Tensor:
        return ranks.summed(value) if sums else value.view_as(value)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Ranks, Tensor, bool], output: Tensor) -> None:
        ctx.ranks, _, ctx.sums = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor, None]:
        return None, _Crossing.apply(ctx.ranks, gradient, not ctx.sums), None

    @staticmethod
    def jvp(ctx: Any, _ranks: None, tangent: Tensor, _sums: None) -> Tensor:
        return _Crossing.apply(ctx.ranks, tangent, ctx.sums)

    @staticmethod
    def vmap(_: object, axes: Any, ranks: Ranks, value: Tensor, sums: bool) -> tuple[Tensor, int]:
        return _Crossing.apply(ranks, value.movedim(axes[1], 0), sums), 0


def ranks_of(tree: object) -> Ranks | None:
    """The ranks over which a part of `tree` is spread, if any is."""
    if not (isinstance(tree, Node) and dist.is_available() and dist.is_initialized()):
        return None
    return next((vars(part)["_ranks"] for part in tree._parts() if "_ranks" in vars(part)), None)


def agreed(tree: object, values: Tree) -> Tree:
    """The first rank's `values`, tensors of one shape, for a decision about `tree`.

    Machines round differently, and a rank that stopped alone would leave the others waiting.
    """
    ranks = ranks_of(tree)
    return values if ranks is None else filled(values, ranks.first(torch.stack(leaves(values))))


def on_any_rank(tree: object, condition: bool) -> bool:
    """For work on `tree` that all ranks must do together, if one of them needs it."""
    ranks = ranks_of(tree)
    return condition if ranks is None else any(ranks.listed(condition))


def _sampled(tensor: Tensor) -> Tensor:
    entries = tensor.flatten()[:: tensor.numel() // COMPARED | 1].resolve_conj()
    entries = torch.view_as_real(entries).flatten() if entries.is_complex() else entries
    return finite_part(entries.cpu().double())


def _rounding(tensor: Tensor) -> float:
    """Tuned: far more than two machines differ by, and far less than two random draws do."""
    is_inexact = tensor.is_floating_point() or tensor.is_complex()
    return torch.finfo(real_dtype(tensor)).eps ** (1 / 3) if is_inexact else 0.0
