"""Compares the Triton kernels of the image layers with their references, on a user's device."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from torchpd._backends.families import GPU
from torchpd._backends.filters.backend import Clip
from torchpd._backends.tv import reference
from torchpd._backends.tv.denoising import denoised
from torchpd._backends.tv.fused_steps import FusedStep
from torchpd._core.tracing import outside_checkpoints
from torchpd._core.tree import leaves
from torchpd.functions._projections import onto_balls
from torchpd.operators._probing import probe

SIZE = 23, 53  # derived: more than one tile each way
# Tuned. The error is relative and in norm, since rounding may put a pixel across a kink.
TOLERANCE = 0.02
Kernel = Callable[..., Tensor | tuple[Tensor, ...]]


def disagreement(device: torch.device, dtype: torch.dtype) -> str | None:
    with torch.inference_mode(False), torch.enable_grad(), outside_checkpoints():
        for kernel, in_torch, given in _cases(torch.empty(0, dtype=dtype, device=device)):
            inputs = [tensor.clone().requires_grad_() for tensor in given]
            found, wanted = (_with_gradients(f, inputs) for f in (kernel, in_torch))
            pairs = zip(found, wanted, strict=True)
            if not all((a - b).norm() <= TOLERANCE * b.norm() for a, b in pairs):
                return "they disagree with torch operations"
    return None


def _cases(like: Tensor) -> Iterator[tuple[Kernel, Kernel, Sequence[Tensor]]]:
    """Each kernel, its reference, and their arguments."""
    z, weight = probe(like.new_empty(1, 3, *SIZE)).split([1, 2], 1)
    steps, weight = like.new_tensor([[0.2, 0.5, 0.4, 0.05, 0.1]]), weight.abs() / 2
    yield partial(Clip.apply, GPU), onto_balls, (z, weight[:, :1])
    for maps in (1, 2):
        dual, denoising = torch.zeros_like(weight), (z, weight[:, :maps], steps.repeat(9, 1), z)
        yield partial(denoised, y=dual, family=GPU), partial(reference.denoise, y=dual), denoising
        grid = reference.Grid.of(z if maps == 1 else z * 1j, (1.0, 0.5), isotropic=maps == 1)
        x, x_bar, pull, *y = probe(like.new_empty(5, 1, grid.edges.shape[1]))
        given = x, torch.stack(y, 1), x_bar, pull, like.new_ones(1, maps, 1), steps
        yield partial(FusedStep.apply, GPU, grid), partial(reference.step, grid), given


def _with_gradients(function: Kernel, inputs: list[Tensor]) -> list[Tensor]:
    outputs = leaves(function(*inputs))
    loss = torch.stack([output.square().sum() for output in outputs]).sum()
    return [*outputs, *torch.autograd.grad(loss, inputs)]
