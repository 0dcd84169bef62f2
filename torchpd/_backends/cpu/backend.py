"""Hands problems to the kernels. They stand in for built-in classes, never for a subclass."""

import functools
import importlib
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpd._backends.cpu.filters import FusedFilterBank
from torchpd._backends.cpu.ops import applies, checkpoints_to_keep, resume, tv_denoise
from torchpd._backends.cpu.projections import FusedL1, FusedL21
from torchpd._backends.denoising import Denoiser
from torchpd._core.batch import Pair
from torchpd._engine.stepping import Backend, Iterate, Loop, in_turn
from torchpd._problem import BoundProblem
from torchpd.functions._base import Function
from torchpd.functions._norms import L1, L21
from torchpd.methods._base import Method, Steps
from torchpd.operators._base import Operator
from torchpd.operators._filter_bank import FilterBank


class Kernels(Backend):
    """Eager steps, with kernels for filter banks and for the projections of TV."""

    def operator(self, K: Operator) -> Operator:
        return FusedFilterBank(K.filters) if type(K) is FilterBank else K

    def run(
        self,
        method: Method,
        problem: BoundProblem,
        iterate: Iterate,
        schedule: Sequence[Steps],
        loop: Loop = in_turn,
    ) -> Iterate:
        fused = problem._replace(K=self.operator(problem.K), h=_norm(problem.h, iterate.point[1]))
        return super().run(method, fused, iterate, schedule, loop)


def _norm(h: Function, y: Tensor) -> Function:
    if not applies(y):
        return h
    if type(h) is L1:
        return FusedL1()._replace(weight=h._per_group("weight", y).expand_as(y).contiguous())
    if type(h) is L21 and y.ndim == 5 and h._axes(y) == (2,):
        maps = h._per_group("weight", y).expand_as(y[:, :, :1]).contiguous()
        return FusedL21()._replace(weight=maps)
    return h


class NumbaDenoiser(Denoiser):
    def from_start(self, z: Tensor, weight: Tensor, steps: Tensor) -> Pair:
        x, y, *_ = tv_denoise(z, weight, steps, checkpoints_to_keep(z, len(steps)))
        return x, y

    def from_state(self, z: Tensor, weight: Tensor, steps: Tensor, x: Tensor, y: Tensor) -> Pair:
        x, y = resume(z, weight, steps, x, y)
        return x, y


@torch.compiler.assume_constant_result
def is_available() -> bool:
    return _imports()


@functools.cache
def _imports() -> bool:
    """The vector type extends Numba through interfaces that a release may drop."""
    try:
        importlib.import_module("torchpd._backends.cpu.planes")
    except (ImportError, AttributeError) as error:
        message = f"torchpd's CPU kernels do not load ({error}); using torch operations instead"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return False
    return True
