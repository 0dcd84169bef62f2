"""`ProductCone` on the CPU kernels."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchpd._backends.cpu.arrays import arrays
from torchpd._backends.cpu.payback import is_repaid
from torchpd._backends.programs.parts import in_parts
from torchpd._core.batch import Pair
from torchpd._core.tracing import cheap_to_read
from torchpd.functions._cone_product import ProductCone, Spectrum, Triangles
from torchpd.functions._cones import ExponentialCone, PowerCone
from torchpd.functions._sets import Indicator

# Tuned: a cone whose projection needs root finding costs as much as this many plain entries.
ROOT_WORK = 50
# Tuned: autograd differentiates a matrix of more entries, whose eigenvectors grow quadratically.
LONGEST_SPECTRUM = 32
PROJECTION, ENTRY = 2e-3, 1e-7  # tuned: the seconds that torch operations take for each


class FusedCones(ProductCone):
    batch_fields = ()
    _alphas: np.ndarray  # of the cones of three entries; zero for the exponential ones
    _lengths: np.ndarray

    @classmethod
    def of(cls, cones: ProductCone) -> Self:
        return cls()._replace(
            **cones._fields(),
            _alphas=np.array((0.0,) * cones.exponential + cones.power),
            _lengths=np.array(cones.second_order, np.int64),
        )

    def project(self, v: Tensor) -> Tensor:
        if not _applies(v):
            return super().project(v)
        is_tracked = v.requires_grad and torch.is_grad_enabled()
        return _Projection.apply(self, v) if is_tracked else self.projected(v)

    prox, project_domain = ProductCone.prox, ProductCone.project_domain
    prox_conjugate, _as_cones = ProductCone.prox_conjugate, ProductCone._as_cones

    def projected(self, v: Tensor) -> Tensor:
        from torchpd._backends.programs import cone_loops

        result = v.new_empty(v.shape)
        cones = self.zero, self.zero + self.nonnegative, self._lengths, self._alphas
        work = len(v) * (v.shape[1] + ROOT_WORK * len(self._alphas))
        in_parts(lambda part: cone_loops.project(*part, *cones), arrays(v, result), work=work)
        for cone, entries in self._layout_for(v).groups if self.semidefinite else ():
            if isinstance(cone, Triangles):
                result[:, entries] = cone.project(v[:, entries])
        return result

    def _spectrum(self, cone: Indicator, v: Tensor) -> Pair:
        from torchpd._backends.programs import cone_loops

        if not (isinstance(cone, ExponentialCone | PowerCone) and _applies(v)):
            return super()._spectrum(cone, v)
        alphas = np.split(self._alphas, [self.exponential])[isinstance(cone, PowerCone)]
        values, vectors = v.new_empty(v.shape), v.new_empty(*v.shape, 3)
        cone_loops.spectra(*arrays(v, values, vectors), alphas)
        return values, vectors


def _applies(v: Tensor) -> bool:
    fits = v.dtype == torch.float64 and cheap_to_read(v)
    return fits and is_repaid("programs.cone_loops", PROJECTION + ENTRY * v.numel())


class _Projection(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, cones: FusedCones, v: Tensor) -> Tensor:
        ctx.cones = cones
        ctx.save_for_backward(v)
        return cones.projected(v)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor]:
        (v,), cones = ctx.saved_tensors, ctx.cones
        if torch.is_grad_enabled() or not _applies(gradient):
            return None, torch.func.vjp(lambda v: ProductCone.project(cones, v), v)[1](gradient)[0]
        result = gradient * (v > 0)
        result[:, : cones.zero] = 0
        for cone, entries in cones._layout_for(v).groups:
            point, part = v[:, entries], gradient[:, entries]
            if isinstance(cone, Triangles) and entries.shape[1] > LONGEST_SPECTRUM:
                result[:, entries] = torch.func.vjp(cone.project, point)[1](part)[0]
            else:
                spectrum = Spectrum(entries, *cones._spectrum(cone, point))
                result[:, entries] = spectrum.times(part[..., None])[..., 0]
        return None, result
