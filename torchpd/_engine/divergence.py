"""Tells when a user's prox, such as a network, makes the iterates run away."""

import warnings

import torch
from torch import Tensor

from torchpd._core.batch import largest
from torchpd._core.devices import capturing
from torchpd._core.tracing import readable
from torchpd._engine.loop import Answer
from torchpd._engine.units import Data
from torchpd._problem import Terms
from torchpd._result import ConvergenceWarning, Status
from torchpd.functions._base import Function

# Tuned: `x` has diverged if it ends this many times larger than the start, the data, and the
# iterate after this many iterations.
GROWTH, EARLY = 100.0, 10


def has_unknown_prox(terms: Terms) -> bool:
    """Whether a prox is the user's own, so that the library cannot know it to be one."""
    parts = (part for term in (terms.g, terms.h, terms.l) if term for part in term._parts())
    return any(isinstance(part, Function) and part.batch_fields is None for part in parts)


@torch.no_grad()
def divergence_limit(data: Data, x0: Tensor, early: Tensor) -> Tensor:
    """`(B,)`: the largest entry that a healthy `x` can have."""
    limit = largest(x0).maximum(largest(early))
    for sizes in (data.f.point, data.g.point):
        limit = limit if sizes is None else limit.maximum(largest(sizes))
    return GROWTH * limit.where(limit > 0, torch.inf)


def with_divergence(answer: Answer, limit: Tensor) -> Answer:
    has_diverged = (answer.status == int(Status.MAX_ITER)) & (largest(answer.x) > limit)
    return answer._replace(status=answer.status.masked_fill(has_diverged, int(Status.DIVERGED)))


def warn_of_divergence(x: Tensor, limit: Tensor) -> None:
    """A layer of fixed length returns no status."""
    if not readable(x) or capturing(x.device):
        return
    if count := int((~(largest(x) <= limit)).sum()):
        warnings.warn(
            f"{count} of the {len(x)} samples diverged: they grew more than {GROWTH:g}-fold. "
            "Nothing is proven of a Denoiser, or of a Proximable that is not the prox of a convex "
            "function; run fewer iterations, or give the network to a layer as update=",
            ConvergenceWarning,
            stacklevel=2,
        )
