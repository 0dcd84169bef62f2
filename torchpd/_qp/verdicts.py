"""Whether a point solves a program, or a direction proves that none does."""

import functools

import torch
from torch import Tensor

from torchpd._batch import dot, largest, norm, ratio
from torchpd._qp.program import Equilibration, Program, bound_scale
from torchpd._term import Term

# Where all terms of a condition vanish, it is measured against this part of the data's scale.
FLOOR = 1e-3
# A certificate must rule out every solution up to this many times the size of the iterate.
REACH = 1e5
ILL_CONDITIONING = 1e4  # with REACH, curvature below 1e-9 of the usual counts as none


class Referee(Term):
    """Judges points of the scaled `program`. `size` and `force` are typical of `x` and `y`."""

    _per_sample = ("size", "force")

    def __init__(self, program: Program, scaling: Equilibration) -> None:
        self.program, self.scaling = program, scaling
        size, force = bound_scale(program), norm(program.q) / program.q.shape[1] ** 0.5
        if program.P is not None:
            size = torch.where((size > 0) & ((size < force) | (force == 0)), size, force)
        self.size = torch.where(size > 0, size, 1)
        self.force = torch.where(force > 0, force, self.size)

    def errors(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The primal residual, and the largest of it, the dual residual and the duality gap.

        All are relative, and the worse of their values with and without the scaling.
        """
        p = self.program
        image, curvature, pull = p.A(x), p.curvature(x), p.A.transposed(y)
        bound = torch.where(
            y > 0, p.upper, torch.where(y < 0, p.lower, image.clamp(p.lower, p.upper))
        )
        miss, gradient = image - bound, curvature + p.q + pull
        size, force = FLOOR * self.size[:, None], FLOOR * self.force[:, None]
        forces = functools.reduce(torch.maximum, (curvature.abs(), p.q.abs(), pull.abs(), force))
        primal = _relative(miss, image.abs().maximum(size), self.scaling.rows)
        dual = _relative(gradient, forces, self.scaling.columns)
        objective = (dot(x, curvature).abs() + dot(x, p.q).abs()).maximum((size * force)[:, 0])
        gap = (dot(x, gradient).abs() + dot(y, miss).abs()) / objective
        return primal, primal.maximum(dual).maximum(gap)

    def infeasible(self, x: Tensor, dy: Tensor) -> Tensor:
        """Farkas: each feasible point has `⟨Aᵀdy, x⟩ ≤ support(dy)`, so it cannot be small."""
        p = self.program
        bound = torch.where(dy > 0, p.upper, p.lower)
        dy, bound = (torch.where(bound.isfinite(), part, 0) for part in (dy, bound))
        shortfall = -dot(dy, bound) - 1e-9 * dot(dy.abs(), bound.abs())
        return shortfall > REACH * norm(p.A.transposed(dy)) * norm(x).maximum(self.size)

    def unbounded(self, x: Tensor, y: Tensor, dx: Tensor) -> Tensor:
        """Likewise, a solution has `−⟨q, dx⟩ = ⟨x, P·dx⟩ + ⟨y, A·dx⟩`."""
        p, image = self.program, self.program.A(dx)
        blocked = torch.where(torch.where(image > 0, p.upper, p.lower).isfinite(), image, 0)
        fall = -dot(p.q, dx) - 1e-9 * dot(p.q.abs(), dx.abs())
        push = norm(blocked) * norm(y).maximum(self.force)
        # Only the part of `x` that `P` sees counts, and that stays bounded along a ray.
        seen = norm(p.curvature(x)).maximum(self.size).maximum(self.force)
        bend = norm(p.curvature(dx)) * seen * ILL_CONDITIONING
        return fall > REACH * (push + bend)


def _relative(error: Tensor, terms: Tensor, scales: Tensor) -> Tensor:
    scaled = ratio(largest(error), largest(terms))
    return scaled.maximum(ratio(largest(error / scales), largest(terms / scales)))
