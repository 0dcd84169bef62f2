"""Hands problems to the Triton kernels, and checks them against torch operations on a device."""

import importlib.util
import os
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpd._backends.denoising import Denoiser, in_torch
from torchpd._backends.gpu import ops
from torchpd._core.batch import Pair, Scalar
from torchpd._core.tracing import capturing
from torchpd._core.tree import leaves
from torchpd._engine.stepping import Backend, Iterate, Loop, in_turn
from torchpd._problem import BoundProblem
from torchpd.functions._norms import L1
from torchpd.functions._projections import onto_balls
from torchpd.methods._base import Method, Steps
from torchpd.operators._base import probe

TRIAL = 23, 53  # pixels: more than one tile each way
_verdicts: dict[tuple[torch.device, torch.dtype], bool] = {}


class TritonKernels(Backend):
    """Eager steps, with a kernel for the projection of a real `L1`."""

    def run(
        self,
        method: Method,
        problem: BoundProblem,
        iterate: Iterate,
        schedule: Sequence[Steps],
        loop: Loop = in_turn,
    ) -> Iterate:
        h, y = problem.h, iterate.point[1]
        if type(h) is L1 and not y.is_complex() and Denoiser.can_run(y):
            maps = h._per_group("weight", y).expand_as(y).contiguous()
            problem = problem._replace(h=_Clipping()._replace(weight=maps))
        return super().run(method, problem, iterate, schedule, loop)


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


@torch.compiler.assume_constant_result
def objection(device: torch.device) -> str | None:
    """Why Triton cannot run on `device`, or None."""
    if importlib.util.find_spec("triton") is None:
        return "Triton is not installed"
    if device.type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
        return f"it runs on CUDA and ROCm (or under TRITON_INTERPRET=1), and y is on {device}"
    return None


@torch.compiler.assume_constant_result
def is_trusted(device: torch.device, dtype: torch.dtype) -> bool:
    """Whether the kernels build, and agree with torch operations. If not, it warns once."""
    if (device, dtype) not in _verdicts:
        if capturing(device):
            return False  # the comparison reads values back, so it waits for an ordinary call
        try:
            fault = objection(device) or _disagreement(device, dtype)
        except Exception as error:  # a compiler or driver may raise anything
            fault = f"they failed to build ({type(error).__name__}: {str(error)[:200]})"
        _verdicts[device, dtype] = fault is None
        if fault is not None:
            warnings.warn(
                f"torchpd's Triton kernels are not used on {device}, since {fault}; "
                "backend='auto' falls back to torch operations",
                RuntimeWarning,
                stacklevel=2,
            )
    return _verdicts[device, dtype]


def _disagreement(device: torch.device, dtype: torch.dtype) -> str | None:
    with torch.inference_mode(False), torch.enable_grad():
        for maps in (1, 2):
            like = torch.empty(1, 3, *TRIAL, dtype=dtype, device=device)
            z, weight = probe(like).split([1, 2], 1)
            steps = like.new_tensor([0.2, 0.5, 0.4, 0.05, 0.1]).repeat(9, 1)
            inputs = [t.clone().requires_grad_() for t in (z, weight[:, :maps].abs() / 2, steps)]
            pairs = [(ops.denoise, in_torch, inputs)]
            if maps == 1:
                pairs.append((ops.clip, onto_balls, inputs[:2]))  # type: ignore[arg-type]
            for kernel, reference, arguments in pairs:
                found, wanted = (_with_gradients(f, arguments) for f in (kernel, reference))
                # Rounding may put a pixel on the other side of a kink, so this is no maximum.
                if not all(
                    (a - b).norm() <= 0.02 * b.norm() for a, b in zip(found, wanted, strict=True)
                ):
                    return "they disagree with torch operations"
    return None


def _with_gradients(function: Any, inputs: list[Tensor]) -> list[Tensor]:
    outputs = leaves(function(*inputs))
    loss = torch.stack([output.square().sum() for output in outputs]).sum()
    return [*outputs, *torch.autograd.grad(loss, inputs)]
