"""A fixed number of PAPC iterations on a quadratic program, in plain matrix products."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpd._core.batch import Scalar, bounded_exp, finite_part, or_else, working_precision
from torchpd._core.checks import check_count
from torchpd._core.devices import widest
from torchpd._core.tracing import cheap_to_read, exporting, surely, without_autocast
from torchpd._engine.programs.condensing import column_scales, eliminated
from torchpd._engine.programs.preconditioners import PROXIMAL
from torchpd._engine.programs.tuning import RELAXATION
from torchpd.layers.programs import _arguments as arguments

# Derived: in the metric, PAPC may be relaxed by less than 1.5. The margin survives rounding.
MOST_RELAXED = 1.49
REACH = math.log(1e3)  # tuned: a row's step stays within this factor of its first value
# Derived: each Newton–Schulz step squares the error, so these invert a condition number of 1e9.
SCHULZ_STEPS = 35
DEFINITE = 1e-6  # tuned: a curvature with a smaller pivot is too flat to measure the rows by
FIXED = 1e-9  # tuned: a row that keeps less than this share of its length is fixed by equalities


class UnrolledQP(nn.Module):
    """A learned solver of fixed length for `argmin ½xᵀPx + qᵀx` subject to `lower ≤ Ax ≤ upper`.

    It runs relaxed PAPC in the metric `P + AᵀSA`, which is inside the region for every diagonal
    `S`. It learns `S`, and a relaxation for each iteration. The answer is approximate, and has no
    status. The layer exports, to ONNX too.

    Args:
        P: The positive semidefinite curvature `(n, n)`, or its diagonal `(n,)`, or a number.
        A: The constraint matrix `(m, n)`. Both are copied, unless one requires a gradient: then
            the layer holds the tensors themselves, and follows their changes.
        iterations: How many iterations to run.
        equalities: The rows, as indices or a mask `(m,)`, whose two bounds are always equal. They
            are eliminated, so they hold to rounding after any number of iterations. The matrices
            must then be fixed.
        start: A network from `cat([q, lower, upper])` `(B, n + 2m)`, with zeros for infinite
            bounds, to a correction `(B, n + m)` of the first `x` and dual.

    Example:
        >>> layer = UnrolledQP(1.0, torch.ones(1, 2), 30)
        >>> layer(torch.tensor([[-2.0, -0.5]]), None, 1.0).detach()
        tensor([[ 1.2500, -0.2500]])
    """

    P: Tensor | None
    A: Tensor | None
    # `x = basis·u + offset·b`, for the bounds `b` of the `equal` rows, and `u = coordinates·x`.
    basis: Tensor
    offset: Tensor
    coordinates: Tensor
    equal: Tensor
    # In `u` the objective is `½uᵀHu + (basisᵀq + coupling·b)ᵀu`, and the other `rows`, times their
    # `scales`, are `Vu + shift·b`.
    H: Tensor
    coupling: Tensor
    rows: Tensor
    scales: Tensor
    V: Tensor
    shift: Tensor

    def __init__(
        self,
        P: Scalar | None,
        A: Tensor,
        iterations: int,
        *,
        equalities: Sequence[int] | Tensor | None = None,
        start: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.iterations, self.start = check_count("iterations", iterations), start
        curvature, matrix = arguments.fixed_matrices(0.0 if P is None else P, A)
        if curvature is None or matrix is None or max(curvature.ndim, matrix.ndim) > 2:
            raise ValueError("UnrolledQP needs one P and one A (m, n), which the batch shares")
        is_equal = _mask(equalities, len(A))
        is_learned = curvature.requires_grad or A.requires_grad
        if is_learned and is_equal.any():
            raise ValueError("equalities needs fixed matrices; detach P and A, or leave it out")
        arguments.hold(self, P=curvature if is_learned else None, A=A if is_learned else None)
        square, dense = (
            M.detach().to_dense().cpu().double() for M in (arguments.square(curvature, A), A)
        )
        like = working_precision(torch.empty(0, dtype=A.dtype, device=A.device))
        for name, value in _fitted(square, dense, is_equal).items():
            dtype = like.dtype if value.is_floating_point() else value.dtype
            self.register_buffer(name, value.to(like.device, dtype).contiguous())
        self.log_steps = nn.Parameter(like.new_zeros(len(self.rows)))
        first = math.log(RELAXATION / (MOST_RELAXED - RELAXATION))
        self.relaxation_logits = nn.Parameter(like.new_full((iterations,), first))

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}, equalities={len(self.equal)}"

    def forward(self, q: Tensor, lower: Scalar | None, upper: Scalar | None) -> Tensor:
        """Return the last iterate `(B, n)`.

        Args:
            q: The linear cost, `(B, n)`.
            lower: The lower bounds on `Ax`: `(B, m)`, `(m,)`, a number or None. They may be `-inf`.
            upper: The upper bounds, likewise.
        """
        arguments.check_matrices(None, q, None)
        n, m = len(self.basis), len(self.rows) + len(self.equal)
        if surely(q.shape[1] != n):
            raise ValueError(f"q has shape {tuple(q.shape)}, but A has {n} columns")
        dtype, q = q.dtype, working_precision(q)
        low, high = arguments.bounds(lower, upper, q, m)
        if cheap_to_read(q):
            arguments.batch_size(q=len(q), lower=len(low), upper=len(high))
            if (low < high)[:, self.equal].any():
                raise ValueError("lower must equal upper on the rows in equalities")
        zero = torch.zeros_like(q[:, :1] + low[:, :1] + high[:, :1])
        q, low, high = q + zero, low + zero, high + zero
        # A sample with a NaN runs on zeros, so that it spoils no gradient of the parameters.
        has_bounds = (low < torch.inf) & (high > -torch.inf)
        is_finite = q.isfinite().all(1, True) & has_bounds.all(1, True)
        q, low, high = (part.where(is_finite, 0.0) for part in (q, low, high))
        start = None
        if self.start is not None:
            start = self.start(finite_part(torch.cat([q, low, high], 1)))
        if start is not None and surely(start.shape[1:] != (n + m,)):
            raise ValueError(f"start must return (B, {n + m}), got {tuple(start.shape)}")
        with without_autocast(q):
            return self._iterated(q, low, high, start).where(is_finite, torch.nan).to(dtype)

    def _iterated(self, q: Tensor, lower: Tensor, upper: Tensor, start: Tensor | None) -> Tensor:
        basis, scales, b = self.basis.to(q), self.scales.to(q), lower[:, self.equal]
        cost, low, high = q @ basis, scales * lower[:, self.rows], scales * upper[:, self.rows]
        if len(self.equal):
            cost, shift = cost + F.linear(b, self.coupling.to(q)), F.linear(b, self.shift.to(q))
            low, high = low - shift, high - shift
        S, V, inverse, damping, pulling = (M.to(q) for M in self._metric())
        # `dual` is divided by the steps. For a definite `P`, `−cost` minimises the objective.
        u, dual, slope = -cost, torch.zeros_like(low), cost @ inverse
        if start is not None:
            dx, dy = start.to(q)[:, : len(basis)], start.to(q)[:, len(basis) :]
            u, dual = u + F.linear(dx, self.coordinates.to(q)), dy[:, self.rows] / (scales * S)
        pull = dual @ pulling
        for relaxation in (MOST_RELAXED * self.relaxation_logits.to(q).sigmoid()).unbind():
            ahead = torch.addmm(u - slope, u, damping, alpha=-1)
            raised = torch.addmm(dual, ahead - pull, V.T)
            new_dual = raised - raised.clamp(low, high)
            new_pull = new_dual @ pulling
            u, dual = u.lerp(ahead - new_pull, relaxation), dual.lerp(new_dual, relaxation)
            pull = pull.lerp(new_pull, relaxation)
        x = F.linear(u, basis)
        return x + F.linear(b, self.offset.to(q)) if len(self.equal) else x

    def _metric(self) -> tuple[Tensor, ...]:
        """`S`, `V`, and `M⁻¹`, `HM⁻¹` and `SVM⁻¹` for the metric `M = H + VᵀSV`."""
        H, V = widest(self.H), widest(self.V)
        if self.P is not None and self.A is not None:
            basis, P = widest(self.basis), arguments.square(self.P, self.A).to_dense().to(H)
            H = basis.T @ (P + P.T) @ basis / 2
            V = self.scales[:, None] * (self.A.to_dense().to(H) @ basis)
        S = bounded_exp(self.log_steps, REACH).to(H)
        weighted, identity = S[:, None] * V, torch.eye(len(H), dtype=H.dtype, device=H.device)
        M = H + V.T @ weighted + PROXIMAL * identity
        inverse = _inverse_by_products(M, identity) if exporting() else torch.linalg.inv_ex(M)[0]
        return S, V, inverse, H @ inverse, weighted @ inverse


def _inverse_by_products(M: Tensor, identity: Tensor) -> Tensor:
    """Newton–Schulz, since ONNX has no inverse. A runtime folds it into a constant."""
    inverse = identity / M.abs().sum(1).amax(0)
    for _ in range(SCHULZ_STEPS):
        inverse = torch.addmm(inverse, inverse @ M, inverse, beta=2, alpha=-1)
    return inverse


def _mask(equalities: Sequence[int] | Tensor | None, m: int) -> Tensor:
    mask = torch.zeros(m, dtype=torch.bool, device="cpu")
    if equalities is not None and (rows := torch.as_tensor(equalities, device="cpu")).numel():
        is_mask = rows.dtype == torch.bool
        fits = rows.shape == (m,) if is_mask else bool(((-m <= rows) & (rows < m)).all())
        if rows.is_floating_point() or not fits:
            raise ValueError(f"equalities must be indices or a mask of {m} rows, got {equalities}")
        mask[rows] = True
    return mask


def _fitted(P: Tensor, A: Tensor, is_equal: Tensor) -> dict[str, Tensor]:
    """The buffers: variables in which the curvature is the identity, and rows of unit length."""
    if not (P.isfinite().all() and A.isfinite().all()):
        raise ValueError("P and A must be finite")
    equal, rows, P = is_equal.nonzero()[:, 0], (~is_equal).nonzero()[:, 0], (P + P.T) / 2
    K, columns = A[rows], column_scales(P, A)
    (offset, Z), _ = eliminated(A[equal], columns, FIXED)
    V, lengths = K @ Z, or_else((K * columns).norm(dim=1), 1)
    V = V * (V.norm(dim=1) > FIXED * lengths)[:, None]
    factor, failed = torch.linalg.cholesky_ex(H := Z.T @ P @ Z)
    if failed or (factor.diagonal() ** 2 < DEFINITE).any():
        unit_rows = V / lengths[:, None]
        factor = torch.linalg.cholesky(H + unit_rows.T @ unit_rows + torch.eye(len(H)).to(H))
    basis, V = (torch.linalg.solve_triangular(factor, M.T, upper=False).T for M in (Z, V))
    scales = 1 / V.norm(dim=1).where(V.any(1), lengths)
    return {
        "basis": basis,
        "offset": offset,
        "coordinates": factor.T @ Z.T / columns.square(),
        "equal": equal,
        "H": basis.T @ P @ basis,
        "coupling": basis.T @ P @ offset,
        "rows": rows,
        "scales": scales,
        "V": scales[:, None] * V,
        "shift": scales[:, None] * K @ offset,
    }
