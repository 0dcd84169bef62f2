"""Restarts, and the balance of τ against σ, after PDLP (Applegate et al., 2021)."""

import torch
from torch import Tensor

from torchpd._batch import choose, norm
from torchpd._loop import State

MOST_RESTARTS = 100  # steps must stop changing for the convergence proof to apply
ENOUGH_DECAY, SOME_DECAY, LONG_EPOCH = 0.2, 0.8, 0.36
LARGEST_MOVE = 4.0  # in the logarithm of the balance, at one restart


def start_epoch(x: Tensor, y: Tensor) -> State:
    """What a restart remembers."""
    zero = torch.zeros_like(norm(x))
    return {
        "x": x.detach(),
        "y": y.detach(),
        "error": zero + torch.inf,
        "last_error": zero + torch.inf,
        "start": zero,
        "restarts": zero,
    }


def restart_due(epoch: State, error: Tensor, done: int, long: float = LONG_EPOCH) -> Tensor:
    """Whether the error has fallen far, has fallen and turned, or the epoch has run long."""
    turned = (error <= SOME_DECAY * epoch["error"]) & (error > epoch["last_error"])
    due = (error <= ENOUGH_DECAY * epoch["error"]) | turned
    due = due | (done - epoch["start"] >= long * done)
    return due & (epoch["restarts"] < MOST_RESTARTS)


def next_epoch(epoch: State, due: Tensor, x: Tensor, y: Tensor, error: Tensor, done: int) -> State:
    return {
        "x": choose(due, x.detach(), epoch["x"]),
        "y": choose(due, y.detach(), epoch["y"]),
        "error": torch.where(due, error, epoch["error"]),
        "last_error": error,
        "start": torch.where(due, done, epoch["start"]),
        "restarts": epoch["restarts"] + due,
    }


def rebalanced(log_balance: Tensor, epoch: State, x: Tensor, y: Tensor) -> Tensor:
    """Move `log sqrt(τ/σ)` halfway to the ratio of the distances that `x` and `y` travelled."""
    eps = torch.finfo(log_balance.dtype).eps
    primal, dual = norm(x - epoch["x"]), norm(y - epoch["y"])
    primal_moved, dual_moved = primal > 16 * eps * norm(x), dual > 16 * eps * norm(y)
    move = (((primal / dual).log() - log_balance) / 2).clamp(-LARGEST_MOVE, LARGEST_MOVE)
    # A variable that stands still says only which way to go.
    nudge = (primal_moved.to(move.dtype) - dual_moved.to(move.dtype)) * LARGEST_MOVE / 4
    return log_balance + torch.where(primal_moved & dual_moved, move, nudge)
