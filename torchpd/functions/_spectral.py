"""Functions of a matrix's spectrum.

PyTorch's gradients of `svd` and `eigh` are infinite at repeated values, which low-rank solutions
always have. Divided differences (Daleckii–Krein) give the finite derivative of the whole map.
"""

from typing import Any

import torch
from torch import Tensor

from torchpd._core.batch import Scalar, finite_part, per_sample, ratio, total
from torchpd._core.checks import as_sample_weight, check_tensor
from torchpd._core.devices import matmul
from torchpd.functions._base import Sizes, Weighted
from torchpd.functions._sets import Indicator


class Nuclear(Weighted):
    """`weight · Σ singular values` of the matrices in the last two axes of `(B, ..., m, n)`.

    Args:
        weight: A non-negative number, or `(B,)`.
    """

    batch_fields = ("weight",)

    def __call__(self, x: Tensor) -> Tensor:
        return self._weight(x).flatten() * total(torch.linalg.svdvals(x))

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        threshold = per_sample(step, v) * self._weight(v)
        return _ShrinkSingularValues.apply(v, threshold.expand(*v.shape[:-2], 1, 1))

    def project_domain(self, x: Tensor) -> Tensor:
        return x

    def typical_sizes(self, x: Tensor) -> Sizes:
        return Sizes(slope=self._weight(x) / max(x.shape[-2:]) ** 0.5)

    def _weight(self, x: Tensor) -> Tensor:
        check_tensor("the argument of Nuclear", x, "(B, ..., m, n)", range(3, 9))
        return as_sample_weight("weight", self.weight, x)


class SemidefiniteCone(Indicator):
    """The matrices in the last two axes of `(B, ..., n, n)` are Hermitian and semidefinite."""

    batch_fields = ()

    def project(self, v: Tensor) -> Tensor:
        if v.ndim < 3 or v.shape[-1] != v.shape[-2]:
            raise ValueError(f"SemidefiniteCone needs shape (B, ..., n, n), got {tuple(v.shape)}")
        return _PositivePart.apply((v + v.mH) / 2)


def positive_slopes(values: Tensor) -> Tensor:
    """The divided differences of `max(·, 0)` between all pairs in a row `(..., 1, k)`."""
    kept, magnitude = values.relu(), values.abs()
    return ratio(kept + kept.mT, magnitude + magnitude.mT)


class _SpectralMap(torch.autograd.Function):
    """It saves only its inputs, and decomposes them again in the backward pass."""

    generate_vmap_rule = True

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)


class _PositivePart(_SpectralMap):
    @staticmethod
    def forward(x: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(finite_part(x))
        part = matmul(vectors * values.relu().unsqueeze(-2), vectors.mH) + 0 * x
        # Inside the cone nothing may move, or a huge diagonal would blur the other entries.
        return torch.where((values >= 0).all(-1)[..., None, None], x, part)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(finite_part(ctx.saved_tensors[0]))
        inner = matmul(matmul(vectors.mH, gradient), vectors)
        return matmul(matmul(vectors, positive_slopes(values.unsqueeze(-2)) * inner), vectors.mH)


class _ShrinkSingularValues(_SpectralMap):
    @staticmethod
    def forward(x: Tensor, threshold: Tensor) -> Tensor:
        # A NaN would make the decomposition fail for the whole batch; `0 * x` puts it back.
        U, values, Vh = torch.linalg.svd(finite_part(x), full_matrices=False)
        return matmul(U * (values.unsqueeze(-2) - threshold).relu(), Vh) + 0 * x

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        x, threshold = ctx.saved_tensors
        U, values, Vh = torch.linalg.svd(finite_part(x), full_matrices=False)
        values = values.unsqueeze(-2)
        excess = values - threshold
        kept, left, right = excess.relu(), matmul(U.mH, gradient), matmul(gradient, Vh.mH)
        inner = matmul(left, Vh.mH)
        symmetric, skew = (inner + inner.mH) / 2, (inner - inner.mH) / 2
        core = (
            positive_slopes(excess) * symmetric + ratio(kept + kept.mT, values + values.mT) * skew
        )
        gain = ratio(kept, values)
        to_x = matmul(matmul(U, core) + (right - matmul(U, inner)) * gain, Vh)
        to_x = to_x + matmul(U * gain, left - matmul(inner, Vh))
        diagonal = inner.diagonal(dim1=-2, dim2=-1).real.unsqueeze(-2)
        return to_x, -(diagonal * (excess > 0)).sum(-1, keepdim=True)
