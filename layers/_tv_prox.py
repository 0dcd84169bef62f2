"""The proximal map of total variation, to a tolerance."""

import dataclasses

from torch import Tensor, nn

from torchpd._backends.denoising import Denoiser
from torchpd._backends.selection import IMAGE_BACKENDS, backend_for, check_fit, denoiser_for
from torchpd._core.batch import Scalar
from torchpd._core.checks import check_choice, check_count
from torchpd._core.tracing import plain, untraced, without_autocast
from torchpd._core.vmap import opaque
from torchpd._engine.instance import Instance
from torchpd._problem import bound
from torchpd._result import Result, warn_unless_converged
from torchpd._solve import Options, check_tolerance
from torchpd.layers._measurements import Measurements
from torchpd.layers._tv_model import TVModel
from torchpd.layers._tv_prox_solver import DenoisingPoint, denoise_to_tolerance


class TVProx(nn.Module):
    """`argmin_x ½‖x − y‖² + Σ weight·|∇x|`, with implicit gradients to `y` and `weight`.

    `y` and the answer are `(B, C, *space)`; `weight` is a number, `(B,)` or a map. Each sample
    stops at a relative KKT residual of `tol` (by default 1e-5 in single and 1e-7 in double
    precision). `isotropic`, `coupled` and `backend` are as in `TVLayer`.

    The gradient's solve aims at `tol` too, but settles for `√tol` once it has taken twice the
    forward's iterations. A smaller `tol` gives a more exact gradient.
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
        check_choice("backend", backend, IMAGE_BACKENDS)
        self.tol, self.max_iter = check_tolerance(tol), check_count("max_iter", max_iter)
        self.backend = backend
        self._model = TVModel(bool(isotropic), bool(coupled))

    def extra_repr(self) -> str:
        return f"tol={self.tol}, max_iter={self.max_iter}, isotropic={self._model.isotropic}"

    def forward(self, y: Tensor, weight: Scalar) -> Tensor:
        """The denoised `y` `(B, C, *space)`."""
        result = self.solve(y, weight)
        warn_unless_converged(result, "TVProx")
        return result.x

    def solve(self, y: Tensor, weight: Scalar) -> Result:
        """The same call, with the dual, the status and the residual."""
        with without_autocast(y):
            return untraced(self._solve, Measurements(y, None, None), weight)

    def _solve(self, given: Measurements, weight: Scalar) -> Result:
        y, weight = given.y, self._model.fitted(weight, given.y)
        instance = Instance(*self._model.problem(y, None, weight, y))
        start, problem = (instance.x, instance.y), bound(instance.terms, instance.x, instance.y)
        options = Options(self.tol, self.max_iter, "implicit", backend_for(self.backend))
        objection = "it does not couple channels" if self._model.coupled else Denoiser.objection(y)
        check_fit(self.backend, y, objection)
        how = options.settings(instance), None if objection else denoiser_for(self.backend, y)
        answer = opaque(denoise_to_tolerance, problem, start, *how)
        # It would take a whole iteration to find that nothing needs a gradient.
        if y.requires_grad or weight.requires_grad or not plain(y):
            answer = DenoisingPoint(problem, answer, *how).differentiable(answer)
        result = instance.result(answer)
        return dataclasses.replace(result, x=given.finished(result.x))
