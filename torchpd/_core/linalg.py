"""Batched linear algebra that PyTorch lacks: matrix-vector products and linear solves."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchpd._core.batch import (
    choose,
    dot,
    finite_part,
    norm,
    or_else,
    per_sample,
    ratio,
    real_dtype,
    safe_sqrt,
    squared,
)
from torchpd._core.devices import matmul
from torchpd._core.reads import maybe_any
from torchpd._core.tracing import exporting
from torchpd._core.tree import Node

LinearFunction = Callable[[Tensor], Tensor]
# Derived: k squarings leave a bound at most log(n)/2^k too high: 6e-8 or 1e-12 times log(n).
SQUARINGS, DOUBLE_SQUARINGS = 24, 40


def matvec(matrix: Tensor, x: Tensor) -> Tensor:
    """A shared `(m, n)` or batched `(B, m, n)` matrix times the last axis of `x`."""
    if matrix.dtype != x.dtype:
        dtype = torch.promote_types(matrix.dtype, x.dtype)
        matrix, x = matrix.to(dtype), x.to(dtype)
    if matrix.ndim == 2 or matrix.shape[0] == 1:
        return matmul(x, (matrix if matrix.ndim == 2 else matrix[0]).mT)
    rows = x.unsqueeze(1).flatten(1, -2)
    return matmul(rows, matrix.mT).reshape(*x.shape[:-1], matrix.shape[1])


def csr(starts: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            starts, columns, values, shape, device=values.device, check_invariants=False
        )


def spectral_norm(matrix: Tensor) -> Tensor:
    """An upper bound on `‖matrix‖₂`: the top singular value, raised to cover its rounding."""
    if 0 in matrix.shape[-2:]:
        return matrix.abs().sum((-2, -1))
    matrix = finite_part(matrix)
    if _may_decompose(matrix):
        top: Tensor = torch.linalg.svdvals(matrix)[..., 0]
    else:
        size = or_else(matrix.detach().abs().amax((-2, -1), keepdim=True), 1)
        tall = (matrix if matrix.shape[-2] >= matrix.shape[-1] else matrix.mH) / size
        top = safe_sqrt(top_eigenvalue(matmul(tall.mH, tall))) * size[..., 0, 0]
    return top * (1 + 64 * torch.finfo(top.dtype).eps)


def top_eigenvalue(matrix: Tensor) -> Tensor:
    """Of semidefinite `(..., n, n)`. Without a decomposition it is the upper bound `‖M^k‖^(1/k)`
    in Frobenius's norm, by repeated squaring."""
    if _may_decompose(matrix):
        return torch.linalg.eigvalsh(matrix)[..., -1]
    sizes = []
    for _ in range(DOUBLE_SQUARINGS if real_dtype(matrix) == torch.float64 else SQUARINGS):
        sizes.append(safe_sqrt(squared(matrix).sum((-2, -1), keepdim=True)))
        matrix = matrix / sizes[-1]
        matrix = matmul(matrix, matrix)
    shares = 0.5 ** torch.arange(len(sizes), device=matrix.device, dtype=sizes[0].dtype)
    return (torch.cat(sizes, -1)[..., 0, :].log() * shares).sum(-1).exp()


def _may_decompose(matrix: Tensor) -> bool:
    """A GPU's decompositions read back, and ONNX has none."""
    return matrix.is_cpu and not exporting()


def cholesky(matrix: Tensor, shift: float) -> Tensor:
    """The factor of `matrix`, whose diagonal is raised in place by `shift` of itself, or more.

    A GPU is not asked whether a try failed, so it makes a few with long strides.
    """
    tries, growth = (12, 30.0) if matrix.is_cpu else (3, 1e4)
    raised = matrix.diagonal(dim1=1, dim2=2)
    diagonal = raised.clone()
    shifts = torch.full_like(diagonal[:, :1], max(shift, torch.finfo(matrix.dtype).eps))
    for _ in range(tries):
        raised.copy_(diagonal + shifts * diagonal)
        factor, failures = torch.linalg.cholesky_ex(matrix, upper=True)  # the faster half
        if not maybe_any(failures):
            break
        shifts = choose(failures > 0, shifts * growth, shifts)
    return factor.mT


def cholesky_solve(lower: Tensor, b: Tensor) -> Tensor:
    """`(LLᵀ)⁻¹b` for vectors `(B, n)`, by two triangular solves."""
    half = torch.linalg.solve_triangular(lower, b[:, :, None], upper=False)
    return torch.linalg.solve_triangular(lower.mT, half, upper=True)[:, :, 0]


def inverse_from(lower: Tensor) -> Tensor:
    """Of the matrix with this Cholesky factor. On a GPU `cholesky_inverse` would read back."""
    if lower.is_cpu:
        return torch.cholesky_inverse(lower)
    identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
    half: Tensor = torch.linalg.solve_triangular(lower, identity, upper=False)
    return matmul(half.mT, half)


def conjugate_gradients(apply: LinearFunction, b: Tensor, iterations: int) -> Tensor:
    """A fixed number of steps on `apply(x) = b`, with `apply` positive semidefinite."""
    x = torch.zeros_like(b)
    residual = direction = b
    energy = dot(b, b)
    rounding = energy.detach() * torch.finfo(energy.dtype).eps ** 2
    for _ in range(iterations):
        image = apply(direction)
        # A solved sample takes no more steps: they would be quotients of rounding errors.
        moving = energy > 100 * rounding
        length = per_sample(ratio(energy, dot(direction, image) * moving), b)
        x = x + length * direction
        residual = residual - length * image
        energy, previous = dot(residual, residual), energy
        direction = residual + per_sample(ratio(energy, previous * moving), b) * direction
    return x


def least_squares(
    apply: LinearFunction, transpose: LinearFunction, b: Tensor, tol: float, max_iter: int
) -> tuple[Tensor, Tensor]:
    """The shortest `x` that minimises `‖apply(x) − b‖` (CGLS), and that norm relative to `‖b‖`.

    `b` is `(B, n)`. The matrix may be singular, as it is wherever a dual is not unique.
    """
    size = norm(b)
    residual = ratio(b, size[:, None])
    direction = transpose(residual)
    x, energy = torch.zeros_like(direction), dot(direction, direction)
    rounding = (10 * torch.finfo(energy.dtype).eps) ** 2
    for k in range(max_iter):
        error = dot(residual, residual)
        moving = (error > tol**2) & (energy > rounding * error)
        if k % 10 == 0 and not moving.any():
            break
        image = apply(direction)
        length = ratio(energy, dot(image, image) * moving)[:, None]
        x, residual = x + length * direction, residual - length * image
        gradient = transpose(residual)
        energy, previous = dot(gradient, gradient), energy
        direction = gradient + ratio(energy, previous * moving)[:, None] * direction
    return x * size[:, None], norm(residual)


class ShiftedSystem(Node):
    """Solves `(I + c·M)x = b` for any `c ≥ 0` from one decomposition of a semidefinite `M`."""

    batch_fields = ("matrix", "values", "vectors")

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix if matrix.ndim == 3 else matrix[None]
        values, self.vectors = torch.linalg.eigh(finite_part(self.matrix.detach()))
        self.values = values.clamp(min=0)

    def solve(self, b: Tensor, c: float | Tensor) -> Tensor:
        values = self.values.reshape(-1, *(1,) * (b.ndim - 2), b.shape[-1])

        def inverse(r: Tensor) -> Tensor:
            return matvec(self.vectors, matvec(self.vectors.mH, r) / (1 + c * values))

        x = inverse(b)
        # The gradient of `eigh` is infinite at repeated eigenvalues. Each refinement instead
        # makes one more derivative in the matrix exact.
        for _ in range(2 if self.matrix.requires_grad else 0):
            x = x + inverse(b - x - c * matvec(self.matrix, x))
        return x
