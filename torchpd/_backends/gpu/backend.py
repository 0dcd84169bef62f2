"""Hands problems to the Triton kernels, and checks them against torch operations on a device."""

import importlib.util
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpd._backends.denoising import Denoiser, in_torch
from torchpd._backends.gpu import ops
from torchpd._backends.linking import Grid, Link, Linking, Tensors, link_in_torch, weight_maps
from torchpd._core.batch import Pair, Scalar
from torchpd._core.devices import capturing
from torchpd._core.tracing import constant_in_graphs
from torchpd._core.tree import leaves
from torchpd.functions._base import Function
from torchpd.functions._norms import L1
from torchpd.functions._projections import onto_balls
from torchpd.operators._base import probe

TRIAL = 23, 53  # pixels: more than one tile each way
Comparison = Callable[[torch.device, torch.dtype], str | None]
_verdicts: dict[tuple[torch.device, torch.dtype, Comparison], bool] = {}


class TritonKernels(Linking):
    """Links for TV, and otherwise eager steps with a kernel for the projection of a real `L1`."""

    def link(self, grid: Grid, *inputs: Tensor) -> Tensors:
        from torchpd._backends.gpu.links import link

        return link(grid, *inputs)

    def link_back(self, grid: Grid, *inputs: Tensor) -> Tensors:
        from torchpd._backends.gpu.links import link_back

        return link_back(grid, *inputs)

    def norm(self, h: Function, y: Tensor) -> Function:
        if type(h) is L1 and not y.is_complex() and Denoiser.can_run(y):
            return _Clipping()._replace(weight=weight_maps(h, y))
        return h


class _Clipping(L1):
    def prox_conjugate(self, v: Tensor, step: Scalar) -> Tensor:
        return ops.clip(v, self.weight)


class TritonDenoiser(Denoiser):
    def from_start(self, z: Tensor, weight: Tensor, steps: Tensor) -> Pair:
        return ops.denoise(z, weight, steps)

    def from_state(self, z: Tensor, weight: Tensor, steps: Tensor, x: Tensor, y: Tensor) -> Pair:
        from torchpd._backends.gpu.planes import Planes

        state = torch.cat([x, y], 1).contiguous()
        return ops.split(Planes(z, weight, steps).advance(state, 0, len(steps)))


@constant_in_graphs
def objection(device: torch.device) -> str | None:
    """Why Triton cannot run on `device`, or None."""
    if importlib.util.find_spec("triton") is None:
        return "Triton is not installed"
    if device.type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
        return f"it runs on CUDA and ROCm (or under TRITON_INTERPRET=1), and y is on {device}"
    return None


def _disagreement(device: torch.device, dtype: torch.dtype) -> str | None:
    # A caller's activation checkpoint must not count these tensors among its own.
    kept_here = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved)
    with torch.inference_mode(False), torch.enable_grad(), kept_here:
        for kernel, reference, given in _trials(torch.empty(0, dtype=dtype, device=device)):
            inputs = [tensor.clone().requires_grad_() for tensor in given]
            found, wanted = (_with_gradients(f, inputs) for f in (kernel, reference))
            # Rounding may put a pixel on the other side of a kink, so this is no maximum.
            if not all(
                (a - b).norm() <= 0.02 * b.norm() for a, b in zip(found, wanted, strict=True)
            ):
                return "they disagree with torch operations"
    return None


def _trials(like: Tensor) -> Iterator[tuple[Any, Any, Sequence[Tensor]]]:
    """Each kernel, what it must give, and their arguments."""
    z, weight = probe(like.new_empty(1, 3, *TRIAL)).split([1, 2], 1)
    steps, weight = like.new_tensor([[0.2, 0.5, 0.4, 0.05, 0.1]]), weight.abs() / 2
    yield ops.clip, onto_balls, (z, weight[:, :1])
    for maps in (1, 2):
        yield ops.denoise, in_torch, (z, weight[:, :maps], steps.repeat(9, 1))
        grid = Grid.of(z if maps == 1 else z * 1j, (1.0, 0.5), isotropic=maps == 1)
        x, x_bar, pull, *y = probe(like.new_empty(5, 1, grid.edges.shape[1]))
        given = x, torch.stack(y, 1), x_bar, pull, like.new_ones(1, maps, 1), steps
        yield partial(Link.apply, TritonKernels(), grid), partial(link_in_torch, grid), given


def _with_gradients(function: Any, inputs: list[Tensor]) -> list[Tensor]:
    outputs = leaves(function(*inputs))
    loss = torch.stack([output.square().sum() for output in outputs]).sum()
    return [*outputs, *torch.autograd.grad(loss, inputs)]


@constant_in_graphs
def is_trusted(
    device: torch.device, dtype: torch.dtype, disagreement: Comparison | None = None
) -> bool:
    """Whether the kernels build, and agree with torch operations. If not, it warns once.

    `disagreement` compares other kernels than those of TV, and says what is wrong with them.
    """
    key = device, dtype, disagreement or _disagreement
    if key not in _verdicts:
        if capturing(device):
            return False  # the comparison reads values back, so it waits for an ordinary call
        try:
            fault = objection(device) or key[2](device, dtype)
        except Exception as error:  # a compiler or driver may raise anything
            fault = f"they failed to build ({type(error).__name__}: {str(error)[:200]})"
        _verdicts[key] = fault is None
        if fault is not None:
            warnings.warn(
                f"torchpd's Triton kernels are not used on {device}, since {fault}; "
                "backend='auto' falls back to torch operations",
                RuntimeWarning,
                stacklevel=2,
            )
    return _verdicts[key]
