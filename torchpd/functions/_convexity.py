"""Refuses a matrix that is not positive semidefinite."""

import torch
from torch import Tensor

from torchpd._core.batch import choose, dot, largest, ratio, working_precision
from torchpd._core.devices import widest
from torchpd._core.tracing import readable
from torchpd.operators._entries import Dense, Entries, wrapped
from torchpd.operators._probing import probe

# Tuned: negative curvature up to this share of ‖P‖∞, after scaling to a unit diagonal, counts as
# rounding. That covers a matrix that was stored in single precision.
SLACK = 1e-5
SEARCH_STEPS = 200  # tuned: iterations of the search for a direction of negative curvature
# Tuned: P is factored if it has up to this many variables, and the batch up to this many entries.
LARGEST_FACTORED, MOST_FACTORED = 2048, 1 << 25


def check_convex(matrix: Tensor) -> None:
    """Exact, except that a large sparse matrix is searched for negative curvature."""
    if readable(matrix) and 0 not in matrix.shape:
        check_semidefinite(wrapped(widest(matrix)).symmetric(), working_precision(matrix).dtype)


def check_semidefinite(P: Entries, dtype: torch.dtype) -> None:
    """The same for a symmetric `P` in double precision, which was given in `dtype`."""
    if not readable(P.values) or not P.values.numel():
        return
    if isinstance(P, Dense) and not torch.linalg.cholesky_ex(P.values, upper=True).info.any():
        return
    # A sample that is not finite has no curvature to judge. The solver reports it.
    P = P.with_values(choose(~P.spoilt(), P.values, 0.0))
    diagonal = P.diagonal().real
    # In each variable's own units, down to what the rounding of the largest entry could leave.
    rounding = 10 * torch.finfo(dtype).eps * largest(diagonal)[:, None]
    units = (diagonal.abs() + rounding / SLACK + torch.finfo(diagonal.dtype).tiny ** 0.5).rsqrt()
    P, diagonal = P.scaled(units, units), diagonal * units * units
    sums = P.absolute()(torch.ones_like(diagonal))
    slack = SLACK * largest(sums)[:, None].clamp(min=1)
    failed = (diagonal < -SLACK / 100).any(1)
    if (2 * diagonal < sums).any():  # or else it is diagonally dominant
        n = P.shape[0]
        if isinstance(P, Dense) or (n <= LARGEST_FACTORED and P.blocks * n * n <= MOST_FACTORED):
            shifted = P.dense() + torch.diag_embed(slack.expand_as(diagonal))
            failed = failed | (torch.linalg.cholesky_ex(shifted).info > 0)
        else:
            failed = failed | _curves_down(P.ready(), slack, probe(diagonal))
    if failed.any():
        where = f" in sample {int(failed.int().argmax())}" if len(failed) > 1 else ""
        raise ValueError(f"P is not convex{where}: it must be positive semidefinite")


def _curves_down(P: Entries, slack: Tensor, residual: Tensor) -> Tensor:
    """Conjugate gradients meet a direction of negative curvature if the start has any of one."""
    direction, energy = residual, dot(residual, residual)
    found = torch.zeros_like(energy, dtype=torch.bool)
    for _ in range(SEARCH_STEPS):
        image = P(direction) + slack * direction
        curvature = dot(direction, image)
        found = found | ((curvature < 0) & (energy > 1e-20))
        residual = residual - ratio(energy, curvature)[:, None] * image
        energy, previous = dot(residual, residual), energy
        direction = residual + ratio(energy, previous)[:, None] * direction
    return found
