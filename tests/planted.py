"""Programs `min ½xᵀPx + qᵀx`, `lower ≤ Ax ≤ upper`, `Cx − apex` in cones, around a known answer."""

from typing import NamedTuple

import numpy as np
import torch

from torchpd import Problem, Status, solve
from torchpd.functions import Box, Linear, ProductCone, Quadratic, Shifted
from torchpd.layers import QPLayer

KINDS = ("regular", "degenerate", "rank-deficient", "linear", "infeasible", "unbounded")
CONES = ("second_order", "semidefinite", "exponential", "power")
INF, ALPHA = np.inf, 0.3


class Cones(NamedTuple):
    """Cones of one `kind`, with three rows each."""

    kind: str
    C: np.ndarray
    apex: np.ndarray

    def after(self, zero, nonnegative):
        count = len(self.C) // 3
        sizes = {"second_order": [3], "semidefinite": [2], "exponential": 1, "power": [ALPHA]}
        return ProductCone(zero, nonnegative, **{self.kind: sizes[self.kind] * count})


class Planted(NamedTuple):
    P: np.ndarray | None
    q: np.ndarray
    A: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    status: Status
    x: np.ndarray
    is_unique: bool
    cones: Cones | None = None


def plant(kind, rng):
    n, m = rng.integers(2, 11), rng.integers(2, 13)
    whole = rng.random() < 0.5  # small integers make ties and exact zeros

    def draw(*shape):
        return rng.integers(-3, 4, shape).astype(float) if whole else rng.normal(size=shape)

    A = draw(m, n) * (rng.random((m, n)) < rng.choice([0.35, 1]))
    if rng.random() < 0.5:
        A = np.vstack([A, np.eye(n)])
    if kind in ("degenerate", "rank-deficient"):
        A = np.vstack([A, A[:1], A[0] + A[1]])
    rank = {"regular": n + 3, "linear": 0}.get(kind, rng.integers(0, n))
    root, x = draw(n, rank), draw(n) * (rng.random(n) < 0.8)
    if kind == "unbounded":
        ray = np.r_[draw(n - 1), 1.0]
        root[-1] -= ray @ root
        level = rng.random(len(A)) < 0.5
        A[level, -1] -= A[level] @ ray
    # Each row is slack, at its lower or upper bound, or an equality.
    state = rng.choice(4, len(A), p=[0.35, 0.25, 0.25, 0.15])
    image, gaps = A @ x, np.where(rng.random((2, len(A))) < 0.4, INF, 0.5 + abs(draw(2, len(A))))
    lower, upper = image - np.where(state % 2, 0, gaps[0]), image + np.where(state > 1, 0, gaps[1])
    y = (0.5 + abs(draw(len(A)))) * np.select([state == 1, state > 1], [-1, 1])
    y *= rng.random(len(A)) < (0.6 if kind == "degenerate" else 1)
    P = root @ root.T
    q, status = -P @ x - A.T @ y, Status.CONVERGED
    if kind == "infeasible":
        weights = np.abs(draw(len(A))) * np.isfinite(upper) * (rng.random(len(A)) < 0.6)
        most = weights @ np.where(weights > 0, upper, 0)
        A, status = np.vstack([A, weights @ A]), Status.INFEASIBLE
        lower, upper = np.r_[lower, most + 0.5], np.r_[upper, INF]
    if kind == "unbounded":
        upper[~level & (A @ ray > 0)], lower[~level & (A @ ray < 0)] = INF, -INF
        q[-1] -= q @ ray + 1
        status = Status.UNBOUNDED
    holding = np.vstack([root.T, A[: len(y)][(y != 0) | (state == 3)], np.zeros((n, n))])
    is_unique = np.linalg.svd(holding, compute_uv=False)[-1] > 0.1
    return Planted(P if rank else None, q, A, lower, upper, status, x, is_unique)


def with_cone(case, kind, rng):
    """`case`, whose answer now lies on the surface of a cone that pushes on it."""
    a, b = rng.uniform(0.5, 2, 2)
    z = a**ALPHA * b ** (1 - ALPHA)
    point, normal = {
        "second_order": ([np.hypot(a, b), a, b], [-np.hypot(a, b), a, b]),
        "semidefinite": ([a * a, 2**0.5 * a * b, b * b], [-b * b, 2**0.5 * a * b, -a * a]),
        "exponential": ([a * b, b, b * np.exp(a)], [1, 1 - a, -np.exp(-a)]),
        "power": ([a, b, z], [-ALPHA * z / a, (ALPHA - 1) * z / b, 1]),
    }[kind]
    C = rng.normal(size=(3, len(case.x)))
    return case._replace(q=case.q - normal @ C, cones=Cones(kind, C, C @ case.x - point))


def with_huge_bounds(case, huge, rng):
    """`case` with `huge` for each missing bound, around each variable, and in one more cone."""
    n, cones = len(case.x), case.cones
    if cones is not None:
        inside = {
            "second_order": [huge, 0, 0],
            "semidefinite": [huge, 0, huge],
            "exponential": [0, 1, huge],
            "power": [huge, huge, 0],
        }[cones.kind]
        C = rng.normal(size=(3, n))
        cones = Cones(cones.kind, np.vstack([cones.C, C]), np.r_[cones.apex, C @ case.x - inside])
    lower, upper = np.r_[case.lower, [-INF] * n], np.r_[case.upper, [INF] * n]
    A = np.vstack([case.A, np.eye(n)])
    return case._replace(A=A, lower=lower.clip(min=-huge), upper=upper.clip(max=huge), cones=cones)


def moved_away(case, distance, side, rng):
    """`case` with one more variable `t`, which two nearly parallel rows hold at `distance`.

    For `side=1` no smaller `t` is feasible, and for `side=-1` the cost falls until there. The data
    keep their size. The variables are then rotated, or scaling `t` would undo it all.
    """
    n, row = len(case.x), rng.normal(size=len(case.x))
    turn = np.linalg.qr(rng.normal(size=(n + 1, n + 1)))[0]
    wedge = np.array([np.r_[row, 0], np.r_[-row, side / distance]])
    return case._replace(
        P=None if case.P is None else turn[:n].T @ case.P @ turn[:n],
        q=np.r_[case.q, side] @ turn,
        A=np.vstack([case.A @ turn[:n], wedge @ turn]),
        lower=np.r_[case.lower, row @ case.x, side - row @ case.x],
        upper=np.r_[case.upper, INF, INF],
        x=np.r_[case.x, distance] @ turn,
        cones=case.cones and case.cones._replace(C=case.cones.C @ turn[:n]),
    )


def units(case, rng, digits):
    """Factors for the rows, the variables and the objective, within `10^±digits`."""
    return tuple(10 ** rng.uniform(-digits, digits, size) for size in (*case.A.shape, ()))


def solved(case, scales, dtype, solver, max_iter=3000):
    """The status and `x`, in the planted units, of the program in the units `scales`."""
    rows, columns, cost = scales
    data = [cost * case.q * columns, rows * case.lower, rows * case.upper]
    q, lower, upper = (torch.tensor(value[None], dtype=dtype) for value in data)
    A = torch.tensor(rows[:, None] * case.A * columns, dtype=dtype)
    P = None if case.P is None else cost * columns[:, None] * case.P * columns
    P = None if P is None else torch.tensor(P, dtype=dtype)
    if solver == "QPLayer":
        result = QPLayer(max_iter=max_iter).solve(P, q, A, lower, upper)
    else:
        h = Box(lower, upper)
        if case.cones is not None:
            cones = case.cones._replace(C=case.cones.C * columns)
            h, A = _as_cones(A, lower[0], upper[0], cones)
        problem = Problem(f=Linear(q) if P is None else Quadratic(P, q), h=h, K=A)
        result = solve(problem, torch.zeros_like(q), solver, max_iter=max_iter)
    return Status(result.status.item()), result.x[0].double().numpy() * columns


def _as_cones(A, lower, upper, cones):
    """`h` and `K`, with the bounds as zero and non-negative cones."""
    equal = lower == upper
    below, above = lower.isfinite() & ~equal, upper.isfinite() & ~equal
    K = torch.cat([A[equal], A[below], -A[above], A.new_tensor(cones.C)])
    apex = torch.cat([lower[equal], lower[below], -upper[above], A.new_tensor(cones.apex)])
    return Shifted(cones.after(int(equal.sum()), int(below.sum() + above.sum())), apex), K


def fault(case, status, x, tolerance):
    """What is untrue in the verdict `status` with `x`, or None."""
    if status == Status.MAX_ITER:
        return None
    if status != case.status:
        return f"{status.name} for {case.status.name}"
    if status != Status.CONVERGED:
        return None
    if case.is_unique:
        error = abs(x - case.x).max()
    else:
        P, image = 0 * np.outer(x, x) if case.P is None else case.P, case.A @ x
        excess = (x - case.x) @ (P @ (x + case.x) / 2 + case.q)
        error = max(abs(image - image.clip(case.lower, case.upper)).max(), excess / 10)
    return None if error <= tolerance * (1 + abs(case.x).max()) else f"x is off by {error:.1e}"
