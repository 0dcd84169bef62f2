"""PDHG with a falling primal step, for TV denoising and for its linearisation at the solution."""

import torch
from torch import Tensor

from torchpd._batch import Scalar, per_sample
from torchpd._conditions import SaddlePoint
from torchpd._context import plain
from torchpd._implicit import Pair
from torchpd._loop import State, converge
from torchpd._problem import BoundProblem
from torchpd._run import MethodRun, Stepper
from torchpd.functions._base import Function
from torchpd.functions._norms import L1, GroupNorm
from torchpd.functions._quadratic import SquaredL2
from torchpd.kernels._ops import resume
from torchpd.layers._fused import planes
from torchpd.layers._steps import by_iteration
from torchpd.methods._gafba import PDHG

FILL = 1.3  # τσL, against PDHG's bound of 4/3
LAST_CHANGE = 100_000  # steps must stop changing for the convergence proof to apply


def denoise_to_tolerance(
    problem: BoundProblem, x: Tensor, tol: float, max_iter: int, backend: str
) -> State:
    return converge(_DenoisingRun(problem, x, tol, backend), max_iter, stops=tol > 0).answer


class _DenoisingRun(MethodRun):
    """The data term is 1-strongly convex, so `τ ∝ 1/k` accelerates it (Chambolle, Pock)."""

    def __init__(self, problem: BoundProblem, x: Tensor, tol: float, backend: str) -> None:
        stepper, y = Stepper(PDHG(), backend == "compile"), torch.zeros_like(problem.K(x))
        first = {"tau": torch.ones_like(problem.L), "sigma": torch.ones_like(problem.L)}
        super().__init__(problem, stepper, x, y, [first], tol or 1e-30)
        self.judge.has_solution = True
        self.fused = backend == "fused" and plain(x) and x.numel() > 0

    def interval(self, done: int) -> int:
        return max(40, done // 3) if done else 100

    def advance(self, done: int, count: int) -> None:
        L, x = self.problem.L[:1], self.state["x"]
        k = torch.arange(done, done + count, device=L.device).clamp(max=LAST_CHANGE).to(L.dtype)
        # Falling more slowly than 1/k later on is faster to high accuracy.
        tau = (5 / (k + 8) * (1 + k / 1000).sqrt())[:, None]
        sigma = FILL / (tau * L.where(L > 0, 1))
        self.schedule = [{"tau": tau[-1].expand(len(x)), "sigma": sigma[-1].expand(len(x))}]
        if not self.fused:
            schedule = by_iteration({"tau": tau, "sigma": sigma})
            self.state = self.stepper.run(self.problem, self.state, schedule)
            return
        g, h, zero = self.problem.g, self.problem.h, torch.zeros_like(tau)
        assert isinstance(g, SquaredL2) and isinstance(h, GroupNorm | _Tangent)
        assert isinstance(g.target, Tensor) and isinstance(h.weight, Tensor)
        maps = 3 if isinstance(h, _Tangent) else 2 if isinstance(h, L1) else 1
        steps = torch.cat([tau / (1 + tau), sigma, zero + 1, zero, zero], 1)
        z, start, dual = (t.flatten(0, 1) for t in (g.target, x, self.state["y"]))
        new_x, dual = resume(z[:, None], planes(h.weight, x, maps), steps, start[:, None], dual)
        self.state = {"x": new_x.view(x.shape), "y": dual.unflatten(0, x.shape[:2])}


class _Tangent(Function):
    """The linearised dual prox, `v ↦ (v − n⟨n, v⟩)/(1 + σc)`; `weight` stacks `n` and `c`."""

    _per_sample = ("weight",)

    def __init__(self, weight: Tensor) -> None:
        self.weight = weight

    def prox_conjugate(self, v: Tensor, step: Scalar) -> Tensor:
        normal, compliance = self.weight[:, :, :2], self.weight[:, :, 2:]
        tangent = v - normal * (normal * v).sum(2, keepdim=True)
        return tangent / (1 + per_sample(step, v) * compliance)


class DenoisingPoint(SaddlePoint):
    """The backward system of TV denoising is a denoising problem too, for the same kernels."""

    def __init__(
        self, problem: BoundProblem, answer: State, tol: float, max_iter: int, backend: str
    ) -> None:
        super().__init__(problem, answer, tol, max_iter)
        self.backend = backend

    def solve(self, rhs: Pair, transposed: bool) -> tuple[Pair, Tensor]:
        if not transposed or self.backend != "fused" or rhs[1].any():
            return super().solve(rhs, transposed)
        problem = self.problem._replace(g=SquaredL2(rhs[0])._bind(rhs[0]), h=self._tangent())
        answer = denoise_to_tolerance(problem, rhs[0], self.tol, self.max_iter, self.backend)
        u, q = answer["x"], answer["y"]
        return (u * (1 + 1 / self.tau), -q / self.sigma - problem.K(u)), answer["residual"]

    def _tangent(self) -> _Tangent:
        h = self.problem.h
        assert isinstance(h, GroupNorm) and isinstance(h.weight, Tensor)
        v = self.y + self.sigma * self.problem.K(self.x)
        rigid = torch.finfo(v.dtype).max ** 0.5
        if isinstance(h, L1):
            outside = (v.abs() >= h.weight).to(v.dtype)
            both = outside.prod(2, keepdim=True)
            return _Tangent(torch.cat([outside - both, rigid * both], 2))
        length = h._lengths(v)
        compliance = ((length / h.weight - 1) / self.sigma).nan_to_num(rigid).clamp(0, rigid)
        normal = torch.where((length >= h.weight) & (length > 0), v / length, 0)
        return _Tangent(torch.cat([normal, compliance], 2))
