"""The proximal map of total variation, to a tolerance."""

import dataclasses

from torch import Tensor, nn

from torchpd._batch import Scalar
from torchpd._checks import check_choice, check_count
from torchpd._context import plain, without_autocast
from torchpd._instance import Instance
from torchpd._loop import default_tolerance
from torchpd._result import Result, warn_unless_converged
from torchpd._solve import check_tolerance, result_of, with_gradients
from torchpd._vmap import opaque
from torchpd.kernels import _ops
from torchpd.layers._denoising_run import DenoisingPoint, denoise_to_tolerance
from torchpd.layers._measurements import Measurements
from torchpd.layers._tv import BACKENDS
from torchpd.layers._tv_model import TVModel


class TVProx(nn.Module):
    """`argmin_x ½‖x − y‖² + Σ weight·|∇x|`, with implicit gradients to `y` and `weight`.

    Each sample stops at a relative KKT residual of `tol` (by default 1e-5 in single and 1e-7 in
    double precision). `y`, `weight`, `isotropic`, `coupled` and `backend` are as in `TVLayer`.
    """

    def __init__(
        self,
        tol: float | None = None,
        max_iter: int = 20_000,
        isotropic: bool = True,
        backend: str = "auto",
        *,
        coupled: bool = False,
    ) -> None:
        super().__init__()
        check_choice("backend", backend, BACKENDS)
        self.tol, self.max_iter = check_tolerance(tol), check_count("max_iter", max_iter)
        self.backend = backend
        self._model = TVModel(bool(isotropic), bool(coupled))

    def extra_repr(self) -> str:
        return f"tol={self.tol}, max_iter={self.max_iter}, isotropic={self._model.isotropic}"

    def forward(self, y: Tensor, weight: Scalar) -> Tensor:
        result = self.solve(y, weight)
        warn_unless_converged(result, "TVProx")
        return result.x

    def solve(self, y: Tensor, weight: Scalar) -> Result:
        with without_autocast(y):
            given = Measurements(y, None, None)
            weight = self._model.fitted(weight, given.y)
            instance = Instance(*self._model.problem(given.y, None, weight, given.start))
            tol = default_tolerance(given.y.dtype) if self.tol is None else self.tol
            settings = tol, self.max_iter, self._backend(given.y)
            answer = opaque(denoise_to_tolerance, instance.problem, instance.x, *settings)
            # `attach` would take a whole iteration to find that nothing needs a gradient.
            if y.requires_grad or weight.requires_grad or not plain(y):
                point = DenoisingPoint(instance.problem, answer, *settings)
                answer = with_gradients(answer, point, "implicit")
            result = result_of(instance, answer)
            return dataclasses.replace(result, x=given.finished(result.x))

    def _backend(self, y: Tensor) -> str:
        objection = "it does not couple channels" if self._model.coupled else _ops.objection(y)
        if self.backend == "fused" and objection:
            raise ValueError(f"backend='fused' does not apply: {objection}; 'auto' would fall back")
        return self.backend if self.backend != "auto" else "eager" if objection else "fused"
