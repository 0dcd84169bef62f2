"""Refuses a `P` that is not positive semidefinite."""

import torch
from torch import Tensor

from torchpd._batch import dot, largest, ratio
from torchpd._qp.matrices import Dense, Matrices, entrywise_power
from torchpd.operators._base import probe

SLACK = 1e-5  # of ‖P‖∞: covers a semidefinite matrix that was stored in single precision
SEARCH_STEPS = 200


def check_convex(P: Matrices, batch: int) -> None:
    """Exact for a dense `P`. A sparse one is searched for negative curvature."""
    diagonal = P.diagonal()
    sums = entrywise_power(P, 1)(torch.ones_like(diagonal))
    slack = SLACK * largest(sums)[:, None] + torch.finfo(sums.dtype).tiny ** 0.5
    failed = (diagonal < -1e-7 * slack).any(1)
    if (2 * diagonal < sums).any():  # or else it is diagonally dominant
        if isinstance(P, Dense):
            shifted = P.values + torch.diag_embed(slack.expand_as(diagonal))
            failed = failed | (torch.linalg.cholesky_ex(shifted).info > 0)
        else:
            failed = failed | _curves_down(P.ready(), slack, probe(diagonal))
    if failed.any():
        where = f" in sample {int(failed.int().argmax())}" if len(failed) == batch > 1 else ""
        raise ValueError(f"P is not convex{where}: it must be positive semidefinite")


def _curves_down(P: Matrices, slack: Tensor, residual: Tensor) -> Tensor:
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
