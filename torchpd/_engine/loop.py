"""The one solver loop: it advances a batch until each sample has ended."""

import math
import time
from abc import ABC, abstractmethod
from contextlib import nullcontext
from typing import TYPE_CHECKING, NamedTuple, NoReturn

import torch
from torch import Tensor

from torchpd._core.batch import Pair
from torchpd._core.reads import reading_in_rounds
from torchpd._core.tree import merged
from torchpd._result import History, Status
from torchpd.methods._base import Steps

if TYPE_CHECKING:
    from tqdm import tqdm


class Answer(NamedTuple):
    """Where a batch stands. Every tensor has the batch first."""

    x: Tensor
    y: Tensor
    residual: Tensor
    status: Tensor  # `MAX_ITER` while a sample runs
    iterations: Tensor
    steps: Steps
    ergodic: Pair | None = None
    fallback: Tensor | None = None  # whether the point is Clarabel's


class Solver(ABC):
    """The iterations of a batch, as `converge` drives them. A review is one stopping test."""

    def interval(self, done: int) -> int:
        """Iterations until the next review. Growing as `√done` keeps reviews cheap."""
        return max(10, 2 * math.isqrt(done))

    @abstractmethod
    def advance(self, done: int, count: int) -> None:
        """Take `count` more iterations, after `done` of them."""

    @abstractmethod
    def review(self, done: int, is_last: bool) -> Answer:
        """Measure the iterate, and give each sample its status."""

    def keep(self, samples: Tensor) -> bool:
        """Drop all other samples if that is possible, and say whether it was."""
        return False

    def adapt(self, done: int) -> None:  # noqa: B027
        """Restart, or change steps, in the light of the last review."""


def converge(
    solver: Solver,
    max_iter: int,
    progress: bool = False,
    history: bool = False,
    stops: bool = True,
    deadline: float = math.inf,
) -> tuple[Answer, History | None]:
    """Advance `solver` until every sample has ended; each keeps the answer it ended with.

    Without `stops`, samples end only at `max_iter`, or at the first review after the `deadline`.
    Each review takes one read from the device.
    """
    with (
        reading_in_rounds() as reader,
        _progress_bar(max_iter) if progress else nullcontext() as bar,
    ):
        checks, residuals = [], []
        done, final = 0, None
        while True:
            count = min(solver.interval(done), max_iter - done)
            solver.advance(done, count)
            done += count
            is_last = done == max_iter or time.monotonic() > deadline
            answer = solver.review(done, is_last)
            status, residual = reader.on_host(answer.status, answer.residual)
            if final is None:
                final, latest, rows = answer, residual, torch.arange(len(status), device="cpu")
                running, device = torch.ones_like(rows, dtype=torch.bool), answer.status.device
            decided = (status != int(Status.MAX_ITER)) & stops
            ended = running & (decided | is_last)
            if history or bar is not None:
                latest = latest.index_copy(0, rows[running], residual[running])
                checks.append(done)
                residuals.append(latest)
            if bar is not None:
                bar.set_postfix_str(f"residual {max(latest.tolist(), default=0):.1e}", False)
                bar.update(count)
            if len(places := ended.nonzero()[:, 0]) or not len(rows):
                final = _recorded(final, answer, rows[places].to(device), places.to(device))
                running = running & ~ended
                if not len(survivors := running.nonzero()[:, 0]):
                    break
                if solver.keep(survivors.to(device)):
                    rows, running = rows[survivors], running[survivors]
            solver.adapt(done)
    if not history:
        return final, None
    return final, History(torch.tensor(checks, device="cpu"), torch.stack(residuals).to(device))


def answer_at(
    x: Tensor, y: Tensor, residual: Tensor, tol: float, done: int, steps: Steps
) -> Answer:
    """The answer whose status follows from its residual alone."""
    status = torch.where(residual <= tol, int(Status.CONVERGED), int(Status.MAX_ITER))
    status = torch.where(residual.isnan(), int(Status.NONFINITE), status)
    steps = {name: value.expand(x.shape[0]) for name, value in steps.items()}
    return Answer(x, y, residual, status, torch.full_like(status, done), steps)


def default_tolerance(dtype: torch.dtype) -> float:
    return 1e-7 if dtype in (torch.float64, torch.complex128) else 1e-5


def _recorded(final: Answer, answer: Answer, rows: Tensor, places: Tensor) -> Answer:
    if len(places) == len(final.status):
        return answer
    return merged(lambda old, new: old.index_copy(0, rows, new[places]), final, answer)


def _progress_bar(total: int) -> "tqdm[NoReturn]":
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError("progress=True needs tqdm: install it, or the extra 'train'") from None
    return tqdm(total=total, desc="solve")
