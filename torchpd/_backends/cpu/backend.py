"""Hands problems to the kernels. They stand in for built-in classes, never for a subclass."""

import functools
import importlib
import warnings

from torch import Tensor

from torchpd._backends.cpu.filters import FusedFilterBank
from torchpd._backends.cpu.ops import applies, checkpoints_to_keep, resume, tv_denoise
from torchpd._backends.cpu.projections import FusedL1, FusedL21
from torchpd._backends.denoising import Denoiser
from torchpd._backends.linking import Grid, Linking, Tensors, weight_maps
from torchpd._backends.resolvents import SplitProx
from torchpd._core.batch import Pair
from torchpd._core.tracing import constant_in_graphs
from torchpd._engine.stepping import Loop
from torchpd._problem import BoundProblem
from torchpd.functions._base import Function
from torchpd.functions._norms import L1, L21
from torchpd.operators._base import Operator
from torchpd.operators._filter_bank import FilterBank


class Kernels(Linking):
    """Links for TV, and otherwise eager steps with kernels for filter banks and projections."""

    def link(self, grid: Grid, *inputs: Tensor) -> Tensors:
        from torchpd._backends.cpu.links import link

        return link(grid, *inputs)

    def link_back(self, grid: Grid, *inputs: Tensor) -> Tensors:
        from torchpd._backends.cpu.links import link_back

        return link_back(grid, *inputs)

    def linked(
        self, problem: BoundProblem, data: SplitProx, start: Pair, table: Tensor, loop: Loop
    ) -> Pair:
        from torchpd._backends.cpu.patches import fits, in_patches

        in_links = super().linked
        if not fits(problem, data, start[0]):
            return in_links(problem, data, start, table, loop)
        return in_patches(problem, data, start, table, loop, in_links)

    def operator(self, K: Operator) -> Operator:
        return FusedFilterBank(K.filters) if type(K) is FilterBank else K

    def norm(self, h: Function, y: Tensor) -> Function:
        if not applies(y):
            return h
        if type(h) is L1:
            return FusedL1()._replace(weight=weight_maps(h, y))
        if type(h) is L21 and y.ndim == 5 and h._axes(y) == (2,):
            return FusedL21()._replace(weight=weight_maps(h, y))
        return h


class NumbaDenoiser(Denoiser):
    def from_start(self, z: Tensor, weight: Tensor, steps: Tensor) -> Pair:
        x, y, *_ = tv_denoise(z, weight, steps, checkpoints_to_keep(z, len(steps)))
        return x, y

    def from_state(self, z: Tensor, weight: Tensor, steps: Tensor, x: Tensor, y: Tensor) -> Pair:
        x, y = resume(z, weight, steps, x, y)
        return x, y


@constant_in_graphs
def is_available() -> bool:
    return _builds()


@functools.cache
def _builds() -> bool:
    """The vector type extends Numba through interfaces that a release may drop."""
    try:
        importlib.import_module("torchpd._backends.cpu.trial").check()
    except Exception as error:  # a compiler may raise anything
        cause = f"{type(error).__name__}: {str(error)[:200]}"
        message = f"torchpd's CPU kernels do not build ({cause}); using torch operations instead"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return False
    return True
