"""The exponential and power cones.

Outside the cone and its polar, a point's projection lies on the one ray of the surface whose
normal passes through it. That ray is the root of a scalar equation.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._core.batch import Pair, Scalar, or_else, safe_sqrt
from torchpd._core.checks import as_point, check_real, check_sign
from torchpd._core.devices import fails
from torchpd.functions._roots import root_of
from torchpd.functions._sets import Indicator

# Tuned: the search for the nearest ray stops at this multiple of |log ε|. Rays further out cannot
# be told apart in floating point.
REACH = 1.4


class ExponentialCone(Indicator):
    """The closure of the set `y·exp(x/y) ≤ z`, `y > 0`.

    There is one cone for each `(x, y, z)` in the last axis of `(B, ..., 3)`.
    """

    batch_fields = ()

    def project(self, v: Tensor) -> Tensor:
        """After Friberg (2023): the ray is `(ρ, 1, exp ρ)`."""
        size = _size("ExponentialCone", v)
        x, y, z = (v / size).unbind(-1)
        inside = (y > 0) & (z > 0) & (x <= y * (z.log() - y.log()))
        polar = (x > 0) & (z < 0) & (y <= x * (1 + (-z).log() - x.log()))
        far, reach = 1 / torch.finfo(v.dtype).eps, _reach(v)
        flat = (x <= 1 / far) & (y <= 1 / far)
        easy = inside | polar | flat
        x, y, z = (torch.where(easy, 1, part) for part in (x, y, z))

        def equation(rho: Tensor) -> Pair:
            decay = torch.where(rho > 0, -rho, rho).exp()  # dividing by exp|ρ| avoids overflow
            up, down = torch.where(rho > 0, 1, decay**2), torch.where(rho > 0, decay**2, 1)
            a, b = (rho - 1) * x + y, x - rho * y
            value = a * up - b * down - (rho * rho - rho + 1) * z * decay
            slope = (a + x) * up + (b + y) * down - (2 * rho - 1) * z * decay
            return value, slope - torch.where(rho > 0, value, -value)

        low = torch.where(x > 0, 1 - y / x, -far).clamp(-far, far)
        high = torch.where(y > 0, x / y, far).clamp(-far, far)
        low, high = low.maximum(high.clamp(max=0) - reach), high.minimum(low.relu() + reach)
        rho = root_of(equation, torch.zeros_like(low).clamp(low, high), low, high)
        shrink = (-rho.relu()).exp()
        ray = torch.stack([rho * shrink, shrink, torch.where(rho > 0, 0, rho).exp()], -1)
        found = ray * ((ray * v).sum(-1, keepdim=True) / ray.square().sum(-1, keepdim=True)).relu()
        face = torch.stack([v[..., 0].clamp(max=0), 0 * v[..., 1], v[..., 2].relu()], -1)
        return _by_case(v, inside, polar, torch.where(flat[..., None], face, found))


class PowerCone(Indicator):
    """The set `x^α·y^(1−α) ≥ |z|` with `x, y ≥ 0`.

    There is one cone for each `(x, y, z)` in the last axis of `(B, ..., 3)`.

    Args:
        alpha: `α`, strictly between 0 and 1: a number, or a tensor that broadcasts against
            `(B, ...)`.
    """

    batch_fields = ("alpha",)

    def __init__(self, alpha: Scalar) -> None:
        self.alpha = check_sign("alpha", alpha, positive=True)
        large, message = self.alpha >= 1, "alpha of a power cone must be below 1"
        if large is True or (isinstance(large, Tensor) and fails(large, message)):
            raise ValueError(message)

    def fitted_to(self, x: Tensor) -> "PowerCone":
        _size("PowerCone", x)
        return self._replace(alpha=as_point("alpha", self.alpha, x[..., 0]))

    def project(self, v: Tensor) -> Tensor:
        """After Hien (2015): it keeps the part `sigmoid(θ)` of `z`."""
        size = _size("PowerCone", v)
        alpha, unit = as_point("alpha", self.alpha, v[..., 0]), v / size
        powers, base, z = torch.stack([alpha, 1 - alpha], -1), unit[..., :2], unit[..., 2].abs()
        inside = (base >= 0).all(-1) & ((powers * base.log()).sum(-1) >= z.log())
        polar = (base <= 0).all(-1) & ((powers * (-base / powers).log()).sum(-1) >= z.log())
        easy, eps = inside | polar, torch.finfo(v.dtype).eps
        base, z = torch.where(easy[..., None], 0, base), torch.where(easy, 1, z).clamp(min=eps)

        def moved(theta: Tensor) -> Pair:
            push = powers * (z * z * theta.sigmoid() * (-theta).sigmoid())[..., None]
            root = safe_sqrt(base.square() + 4 * push)
            gain = 2 * push / (root + torch.where(base < 0, -base, base))
            return torch.where(base < 0, gain, base + gain), gain / root

        def equation(theta: Tensor) -> Pair:
            point, rates = moved(theta)
            rates = torch.where(base < 0, 1 - rates, rates)  # of log(point), in log(push)
            value = z.log() + F.logsigmoid(theta) - (powers * point.log()).sum(-1)
            return value, (-theta).sigmoid() + (theta / 2).tanh() * (powers * rates).sum(-1)

        reach = torch.full_like(z, _reach(v))
        theta = root_of(equation, 0 * reach, -reach, reach)
        found = torch.cat([size * moved(theta)[0], v[..., 2:] * theta.sigmoid()[..., None]], -1)
        return _by_case(v, inside, polar, found)


def _size(name: str, v: Tensor) -> Tensor:
    check_real(name, v)
    if v.ndim < 2 or v.shape[-1] != 3:
        raise ValueError(f"{name} needs shape (B, ..., 3), got {tuple(v.shape)}")
    return or_else(v.detach().abs().amax(-1, keepdim=True), 1)


def _reach(v: Tensor) -> float:
    return -REACH * math.log(torch.finfo(v.dtype).eps)


def _by_case(v: Tensor, inside: Tensor, polar: Tensor, otherwise: Tensor) -> Tensor:
    return torch.where(inside[..., None], v, torch.where(polar[..., None], 0, otherwise))
