"""Muon for convolutions."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

QUINTIC, ROUNDS = (3.4445, -4.7750, 2.0315), 5  # cited: Jordan et al. (2024)
ADAM_RMS = 0.2  # cited (Liu et al., 2025): at this size of update, Adam's rates carry over


class Muon(torch.optim.Optimizer):
    """Nesterov momentum whose singular values are all pushed to about 1.

    PyTorch's own always works in bfloat16, which on most CPUs costs more than the rest of a step.
    """

    in_bfloat16 = False

    def __init__(self, kernels: Iterable[nn.Parameter], weight_decay: float) -> None:
        group = {"params": list(kernels)}  # as a group, the list may be empty
        super().__init__([group], {"lr": 0.0, "momentum": 0.95, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        orthogonalise = orthogonalised_in_bfloat16 if self.in_bfloat16 else orthogonalised
        for group in self.param_groups:
            lr, momentum = group["lr"], group["momentum"]
            for kernel in group["params"]:
                if kernel.grad is None:
                    continue
                mean = self.state[kernel].setdefault("mean", torch.zeros_like(kernel))
                mean.lerp_(kernel.grad, 1 - momentum)
                update = orthogonalise(kernel.grad.lerp(mean, momentum).flatten(1))
                rate = lr * ADAM_RMS * math.sqrt(max(update.shape))
                kernel.mul_(1 - lr * group["weight_decay"])
                kernel.sub_(update.reshape(kernel.shape), alpha=rate)


def orthogonalised_in_bfloat16(matrix: Tensor) -> Tensor:
    """The same steps in bfloat16, which is too coarse to carry the Gram matrix along."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalised_in_bfloat16(matrix.T).T
    matrix = (matrix / matrix.norm().clamp(min=1e-20)).bfloat16()
    for _ in range(ROUNDS):
        gram = matrix @ matrix.T
        factor = gram.addmm(gram, gram, beta=QUINTIC[1], alpha=QUINTIC[2])
        matrix = matrix.addmm(factor, matrix, beta=QUINTIC[0])
    return matrix


def orthogonalised(matrix: Tensor) -> Tensor:
    """Newton-Schulz steps, taken on the small Gram matrix."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    matrix = matrix / matrix.norm().clamp(min=1e-20)
    gram = matrix @ matrix.T
    product = identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    for _ in range(ROUNDS):
        factor = QUINTIC[0] * identity + QUINTIC[1] * gram + QUINTIC[2] * gram @ gram
        product, gram = factor @ product, factor @ gram @ factor
    return product @ matrix
