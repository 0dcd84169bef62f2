"""Restarted, relaxed PAPC on a scaled program. With dual steps `S` and a metric `M`:

    ŷ = prox_Sh*(y + SA(x − M⁻¹(Px + q + Aᵀy))),      x̂ = x − M⁻¹(Px + q + Aᵀŷ)

Iterates are kept as moves from the last restart, whose gradient is exact. So the rounding in `M⁻¹`
slows the run at worst, and never shifts its limit.
"""

import torch
from torch import Tensor

from torchpd import _tuning
from torchpd._batch import choose, norm
from torchpd._loop import Run, State, iterate, status_of
from torchpd._qp.metrics import Diagonal, Diagonalised, Factored, Metric
from torchpd._qp.program import Equilibration, Program
from torchpd._qp.steps import EQUALITY_BOOST, adapted
from torchpd._qp.verdicts import Referee
from torchpd._term import map_tensors

# Easy programs end within this many plain iterations. After it, Halpern's averaging begins, and
# each row gets its own step.
EASY = 200
CERTIFY_AFTER = 20  # the first moves are no rays yet
LONG_EPOCH = 0.15  # of the iterations so far
WORTH_CHANGING = 0.4  # in the logarithm of the scale
MOST_FACTORED = 1 << 28  # entries held for a batch's own metrics


class ProgramRun(Run):
    def __init__(
        self, program: Program, scaling: Equilibration, x: Tensor, y: Tensor, tol: float
    ) -> None:
        self.referee, self.tol = Referee(program, scaling), tol
        fixed = program.lower == program.upper
        self.metric: Metric = Factored(program) if program.is_dense else Diagonal(program)
        if program.is_dense and all(
            len(M.values) == 1 for M in (program.A, program.P or program.A)
        ):
            fixed = fixed.all(0, keepdim=True)
            self.metric = Diagonalised(program, self._boost(fixed, x))
        balance = self.referee.force / self.referee.size
        self.memory: State = {
            "scale": (balance if program.P is None else torch.full_like(balance, 0.5))[:, None],
            "shape": self._boost(fixed, x).expand_as(y),
            "origin_x": x,
            "origin_y": y,
            "move": torch.zeros_like(x),
            "y": y,
            "age": torch.zeros_like(balance)[:, None],
        }
        self.metric = self.metric.at(self.memory["scale"], self.memory["shape"])
        self.epoch = _tuning.start_epoch(x, y)

    def _boost(self, fixed: Tensor, like: Tensor) -> Tensor:
        boost = 1.0 if isinstance(self.metric, Diagonal) else EQUALITY_BOOST
        return 1 + (boost - 1) * fixed.to(like.dtype)

    @property
    def program(self) -> Program:
        return self.referee.program

    def interval(self, done: int) -> int:
        return 45 if 0 < done < EASY else 20 if done == 0 else 25

    def advance(self, done: int, count: int) -> None:
        p, metric, memory = self.program, self.metric, self.memory
        x0, y0, S = memory["origin_x"], memory["origin_y"], memory["scale"] * memory["shape"]
        slope = metric.inverse(p.curvature(x0) + p.q + p.A.transposed(y0))
        image = p.A(x0)
        low, high = S * (p.lower - image), S * (p.upper - image)
        averaged = done >= EASY
        # Relaxation is proven up to 2 − τ·Lf/2; the end of that range needs the averaging.
        plain, most = (1.75, 2.0) if p.P is None else (1.45, 1.5)
        relaxation = most if averaged else plain

        def step(state: State, k: int) -> State:
            move, y, pull = state["move"], state["y"], state["pull"]
            free = move - slope if p.P is None else move - slope - metric.curvature(move)
            v = torch.addcmul(y, S, metric.image(free - pull))
            new_y = v - v.clamp(low, high)
            new_pull = metric.pull(new_y - y0)
            new = {"move": free - new_pull, "y": new_y, "pull": new_pull}
            relaxed = {key: state[key].lerp(new[key], relaxation) for key in new}
            if averaged:
                keep = 1 - 1 / (memory["age"] + (k + 2))
                anchored = y0.lerp(relaxed["y"], keep)
                relaxed = {
                    "move": keep * relaxed["move"],
                    "y": anchored,
                    "pull": keep * relaxed["pull"],
                }
            return relaxed | {"new_move": new["move"], "new_y": new_y, "old_move": move, "old_y": y}

        start = {"move": memory["move"], "y": memory["y"], "pull": metric.pull(memory["y"] - y0)}
        state = iterate(step, start, range(count))
        last_x = metric.point(state["new_move"] - state["old_move"])
        memory |= {"move": state["move"], "y": state["y"], "age": memory["age"] + count}
        memory |= {"x": x0 + metric.point(state["new_move"]), "dual": state["new_y"]}
        memory |= {"last_x": last_x, "last_y": state["new_y"] - state["old_y"]}

    def review(self, done: int) -> State:
        memory, referee = self.memory, self.referee
        x, y = memory["x"], memory["dual"]
        primal, error = referee.errors(x, y)
        flags = {}
        memory["primal_lags"] = primal > 0.5 * error.clamp(max=1)
        if done > CERTIFY_AFTER and not (error <= self.tol).all():
            dx, dy = x - memory["origin_x"], y - memory["origin_y"]
            ray = referee.unbounded(x, y, dx) | referee.unbounded(x, y, memory["last_x"])
            flags["unbounded"] = ray & (primal <= max(self.tol, 1e-6))
            flags["infeasible"] = referee.infeasible(x, dy) | referee.infeasible(
                x, memory["last_y"]
            )
        answer = {"x": x, "y": y, "residual": error, "sigma": memory["scale"][:, 0]}
        return answer | {"status": status_of(error, self.tol, **flags)}

    def keep(self, samples: Tensor) -> bool:
        referee, metric = self.referee._selected(samples), self.metric._selected(samples)
        if referee is None or metric is None:
            return False
        self.referee, self.metric = referee, metric
        self.memory, self.epoch = map_tensors(lambda t: t[samples], (self.memory, self.epoch))
        return True

    def adapt(self, done: int) -> None:
        p, memory = self.program, self.memory
        x, y, error = memory["x"], memory["dual"], self._last_move()
        due = _tuning.restart_due(self.epoch, error, done, LONG_EPOCH) | (done <= EASY)
        self.epoch = _tuning.next_epoch(self.epoch, due, x, y, error, done)
        if not due.any():
            return
        affordable = x.numel() * (x.shape[1] + y.shape[1]) <= MOST_FACTORED
        by_row = done >= EASY and p.is_dense and affordable and y.numel() > 0
        scale, shape = adapted(self.referee, memory, by_row)
        changed = due & (by_row | ((scale / memory["scale"]).log().abs()[:, 0] > WORTH_CHANGING))
        for key, value in {"scale": scale, "shape": shape}.items():
            memory[key] = choose(changed, value, memory[key])
        if by_row and isinstance(self.metric, Diagonalised):
            due, self.metric = torch.ones_like(due), Factored(p)
        if changed.any():
            self.metric = self.metric.at(memory["scale"], memory["shape"])
            self.epoch["error"] = torch.where(changed, self._last_move(), self.epoch["error"])
        fresh = {"origin_x": x, "origin_y": y, "y": y, "move": 0 * x, "age": 0 * scale}
        memory |= {key: choose(due, value, memory[key]) for key, value in fresh.items()}

    def _last_move(self) -> Tensor:
        """The fixed-point residual in the norm of the present steps, which restarts shrink."""
        memory = self.memory
        root = (memory["scale"] * memory["shape"]).sqrt()
        return norm(memory["last_y"] / root + self.program.A(memory["last_x"]) * root)
