"""A denoiser in the place of a prox: plug-and-play."""

import inspect
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from torchpd._core.batch import Scalar, constant
from torchpd._core.checks import check_sign
from torchpd.functions._custom import Proximable


class Denoiser(Proximable):
    """Any denoiser as `g`, for plug-and-play and deep equilibrium models. **Nothing is proven.**

    Its prox at the step `τ` is `module(v, noise·√τ)`, for `v` `(B, ...)`. That is in general the
    prox of no convex function, so the iteration may diverge, and its limit may depend on the steps.
    A run that diverges warns or has the status `DIVERGED`, and `error_bound` is infinite.

    Args:
        module: A module or function that keeps the shape of `v`. It gets the level `(B,)` if it has
            a second argument that is required or is named `sigma`, as deepinv's denoisers do.
            Otherwise it is called as `module(v)`.
        noise: The level at the step 1: a positive number or `(B,)`, which may be learned.

    Example:
        >>> blur = torch.nn.AvgPool2d(3, 1, 1, count_include_pad=False)
        >>> y = torch.rand(1, 1, 8, 8)
        >>> solve(Problem(f=SquaredL2(y), g=Denoiser(blur)), y).error_bound
        tensor([inf])
    """

    _weights = ("noise",)

    def __init__(self, module: Callable[..., Tensor], noise: Scalar = 0.05) -> None:
        if not callable(module) or isinstance(module, type):
            raise TypeError(f"module must be an nn.Module or a function, got {module!r:.60}")
        self.module, self.noise = module, check_sign("noise", noise, positive=True)
        self._takes_level, self._convexity = _takes_level(module), 0.0

    def __call__(self, x: Tensor) -> Tensor:
        raise NotImplementedError("a Denoiser has no value; its module is .module")

    def project_domain(self, x: Tensor) -> Tensor:
        return x

    def _prox(self, v: Tensor, step: Tensor) -> Tensor:
        level = (constant(self.noise, v).reshape(-1) * step.reshape(-1).sqrt()).expand(v.shape[0])
        x = self.module(v, level) if self._takes_level else self.module(v)
        if not isinstance(x, Tensor) or x.shape != v.shape:
            came = tuple(x.shape) if isinstance(x, Tensor) else type(x).__name__
            raise ValueError(
                f"a Denoiser's module must keep the shape {tuple(v.shape)}, got {came}"
            )
        return x


def _takes_level(module: Any) -> bool:
    module = getattr(module, "_orig_mod", module)  # of `torch.compile`
    try:
        signature = inspect.signature(module.forward if isinstance(module, nn.Module) else module)
    except (TypeError, ValueError):
        return False
    return any(
        second.kind in (second.POSITIONAL_ONLY, second.POSITIONAL_OR_KEYWORD)
        and (second.default is second.empty or second.name == "sigma")
        for second in list(signature.parameters.values())[1:2]
    )
