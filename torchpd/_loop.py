"""The one solver loop: `iterate` runs a step, and `converge` runs that to a tolerance."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchpd._context import transformed
from torchpd._result import History, Status

State = dict[str, Tensor]
Steps = dict[str, Tensor]
Setting = TypeVar("Setting")
Loop = Callable[[Any, State, Sequence[Any]], State]


def iterate(
    step: Callable[[State, Setting], State], state: State, schedule: Sequence[Setting]
) -> State:
    """Apply `step` once for each entry of `schedule`, reading nothing back to the host."""
    for setting in schedule:
        state = step(state, setting)
    return state


def in_segments(
    step: Callable[[State, Setting], State], state: State, schedule: Sequence[Setting]
) -> State:
    """`iterate`, with autograd keeping about `√N` states and recomputing between them."""
    length = math.isqrt(len(schedule)) + 1
    for start in range(0, len(schedule), length):
        state = recomputed(step, state, schedule[start : start + length])
    return state


def recomputed(
    step: Callable[[State, Setting], State], state: State, schedule: Sequence[Setting]
) -> State:
    if not torch.is_grad_enabled() or transformed():
        return iterate(step, state, schedule)
    segment = functools.partial(iterate, step, schedule=schedule)
    return checkpoint(segment, state, use_reentrant=False, preserve_rng_state=False)


class Run:
    """A batch on its way to a tolerance. Every tensor it reports has the batch first."""

    def interval(self, done: int) -> int:
        """Iterations until the next review. Growing as `√done` keeps reviews cheap."""
        return max(10, 2 * math.isqrt(done))

    def advance(self, done: int, count: int) -> None:
        raise NotImplementedError

    def review(self, done: int) -> State:
        """The answer so far, with "residual" and "status" (`MAX_ITER` while it runs)."""
        raise NotImplementedError

    def keep(self, samples: Tensor) -> bool:
        """Drop all other samples if that is possible, and say whether it was."""
        return False

    def adapt(self, done: int) -> None:
        """Restart, or change steps, in the light of the last review."""


class Outcome(NamedTuple):
    answer: State
    history: History | None


def converge(
    run: Run, max_iter: int, progress: bool = False, history: bool = False, stops: bool = True
) -> Outcome:
    """Advance `run` until every sample has ended; each keeps the answer it ended with.

    Without `stops`, samples end only at `max_iter`.
    """
    final: State = {}
    checks, residuals = [], []
    done = 0
    bar = _progress_bar(max_iter) if progress else None
    while True:
        count = min(run.interval(done), max_iter - done)
        run.advance(done, count)
        done += count
        answer = run.review(done)
        answer["iterations"] = torch.full_like(answer["status"], done)
        if not final:
            final = answer
            rows = torch.arange(len(answer["status"]), device=answer["status"].device)
            running = torch.ones_like(rows, dtype=torch.bool)
        decided = (answer["status"] != int(Status.MAX_ITER)) & stops
        ended = running & (decided | (done == max_iter))
        if history or bar is not None:
            latest = final["residual"].index_copy(0, rows[running], answer["residual"][running])
            checks.append(done)
            residuals.append(latest)
        if bar is not None:
            bar.set_postfix_str(f"residual {max(latest.tolist(), default=0):.1e}", refresh=False)
            bar.update(count)
        if ended.any() or not len(rows):
            final = {k: v.index_copy(0, rows[ended], answer[k][ended]) for k, v in final.items()}
            running = running & ~ended
            if not running.any():
                break
            if run.keep(survivors := running.nonzero()[:, 0]):
                rows, running = rows[survivors], running[survivors]
        run.adapt(done)
    if bar is not None:
        bar.close()
    record = History(torch.tensor(checks), torch.stack(residuals)) if history else None
    return Outcome(final, record)


def status_of(residual: Tensor, tol: float, **flags: Tensor) -> Tensor:
    """Each sample's status; `flags` maps the name of a status to the samples that have it."""
    status = torch.full_like(residual, int(Status.MAX_ITER), dtype=torch.long)
    for name, flag in {**flags, "converged": residual <= tol}.items():
        status = torch.where(flag, int(Status[name.upper()]), status)
    return torch.where(residual.isnan(), int(Status.NONFINITE), status)


def default_tolerance(dtype: torch.dtype) -> float:
    return 1e-7 if dtype in (torch.float64, torch.complex128) else 1e-5


def _progress_bar(total: int) -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError("progress=True needs tqdm: install it, or the extra 'train'") from None
    return tqdm(total=total, desc="solve")
