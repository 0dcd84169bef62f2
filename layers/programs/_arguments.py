"""Checks the arguments of the layers for quadratic programs, and brings them to one form."""

import math
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchpd._core.batch import Pair, Scalar, constant
from torchpd._core.checks import check_real, check_tensor, check_value
from torchpd.functions._convexity import check_convex

LARGEST_DIAGONAL = 512  # tuned: a longer diagonal becomes a sparse matrix
Matrix = Tensor | None


class Call(NamedTuple):
    """The arguments of one solve, as they came."""

    P: Matrix
    q: Tensor
    A: Matrix
    lower: Scalar | None
    upper: Scalar | None
    x0: Tensor | None
    dual0: Tensor | None

    def vectors(self) -> tuple[Tensor, Tensor, Tensor]:
        """`q` `(B, n)` and the bounds `(1 or B, m)` in double precision, if the shapes agree."""
        q, m = self.q.double(), 0 if self.A is None else self.A.shape[-2]
        lower, upper = bounds(self.lower, self.upper, q, m)
        matrices = ("P", self.P), ("A", self.A)
        sizes = {name: len(M) for name, M in matrices if M is not None and M.ndim == 3}
        batch = batch_size(**sizes, q=len(q), lower=len(lower), upper=len(upper))
        _check_start("x0", self.x0, (batch, q.shape[1]))
        _check_start("dual0", self.dual0, (batch, m))
        return q if len(q) == batch else q.expand(batch, -1), lower, upper


def absent(value: Any) -> Any:
    """None for a tensor of shape `(0,)`, which is how qpth says that there is none."""
    return None if isinstance(value, Tensor) and value.shape == (0,) else value


def checked_smoothing(smoothing: float) -> float:
    if isinstance(smoothing, bool) or not isinstance(smoothing, Real):
        raise TypeError(f"smoothing must be a number, got {smoothing!r}")
    if not 0 <= float(smoothing) < math.inf:
        raise ValueError(f"smoothing must be finite and not negative, got {smoothing}")
    return float(smoothing)


def check_matrices(P: Matrix, q: Tensor, A: Matrix) -> None:
    check_tensor("q", q, "(B, n), batch first (q[None] for one sample)", (2,))
    check_real("QPLayer", q)
    if (n := q.shape[1]) == 0:
        raise ValueError(f"q has shape {tuple(q.shape)}, so there are no variables")
    for name, matrix, rows in (("P", P, "n"), ("A", A, "m")):
        if matrix is None:
            continue
        check_tensor(name, matrix, f"({rows}, n), or a batch of those", (2, 3))
        check_real("QPLayer", matrix)
        if matrix.shape[-1] != n or (name == "P" and matrix.shape[-2] != n):
            raise ValueError(f"{name} has shape {tuple(matrix.shape)}, but q has {n} variables")


def bounds(lower: Scalar | None, upper: Scalar | None, q: Tensor, m: int) -> Pair:
    """Each as `(1 or B, m)`."""

    def fitted(name: str, value: Scalar | None, absent: float) -> Tensor:
        bound = constant(absent if value is None else check_value(name, value), q)
        check_real("QPLayer", bound)
        if bound.ndim > 2 or (bound.ndim and bound.shape[-1] != m):
            raise ValueError(
                f"{name} has shape {tuple(bound.shape)}, but A has {m} rows: it needs (B, {m})"
            )
        return bound if bound.ndim == 2 else bound.expand(1, m)

    return fitted("lower", lower, -torch.inf), fitted("upper", upper, torch.inf)


def fixed_matrices(P: Scalar | None, A: Matrix) -> tuple[Matrix, Matrix]:
    """The checked matrices of a layer that holds them. `P` may be a number or a diagonal."""
    P, A = absent(P), absent(A)
    if A is not None:
        check_tensor("A", A, "(m, n), or a batch of those", (2, 3))
        check_real("QPLayer", A)
    if P is None:
        return None, A
    if not isinstance(P := check_value("P", P), Tensor):
        like = torch.empty(0, dtype=torch.float64) if A is None else A
        dtype = torch.promote_types(like.dtype, torch.float32)
        P = torch.tensor(P, dtype=dtype, device=like.device)
    check_tensor("P", P, "(), (n,), (n, n) or (B, n, n)", range(4))
    sizes = [M.shape[-1] for M in (A, P) if M is not None and M.ndim]
    q = torch.zeros(1, sizes[0] if sizes else 1, device=P.device)
    if P.ndim and set(P.shape[-2:]) != {q.shape[1]}:
        raise ValueError(f"P has shape {tuple(P.shape)}, but there are {q.shape[1]} variables")
    check_real("QPLayer", P)
    check_convex(square(P.detach(), q))
    return P, A


def hold(module: nn.Module, **matrices: Matrix) -> None:
    """Give `module` the tensors themselves, as parameters or buffers."""
    for name, matrix in matrices.items():
        if isinstance(matrix, nn.Parameter):
            module.register_parameter(name, matrix)
        else:
            module.register_buffer(name, matrix)


def square(P: Tensor, q: Tensor) -> Tensor:
    """`P` as a matrix for the costs `q`, if it is a number or a diagonal."""
    if P.ndim > 1:
        return P
    n = q.shape[1]
    if P.ndim and len(P) != n:
        raise ValueError(f"P has shape {tuple(P.shape)}, but q has {n} variables")
    if n <= LARGEST_DIAGONAL:
        return P.expand(n).diag()
    index = torch.arange(n, device=P.device).expand(2, -1)
    return torch.sparse_coo_tensor(index, P.expand(n).clone(), (n, n), check_invariants=False)


def batch_size(**sizes: int) -> int:
    if len(batches := set(sizes.values()) - {1}) > 1:
        raise ValueError(f"the batch sizes must agree or be 1, got {sizes}")
    return batches.pop() if batches else 1


def _check_start(name: str, value: Tensor | None, shape: tuple[int, ...]) -> None:
    if value is None:
        return
    check_tensor(name, value, str(shape), (2,))
    if value.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {tuple(value.shape)}")
