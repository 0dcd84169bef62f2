"""Likelihoods and classification losses, for real tensors."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._core.batch import Scalar, largest, norm, or_else, per_sample, ratio, safe_sqrt, total
from torchpd._core.checks import as_point, as_weight, check_real, check_sign, check_value
from torchpd._core.tracing import readable
from torchpd.functions._base import Function, Sizes
from torchpd.functions._roots import omega

NEWTON_STEPS = 32  # tuned: from the inflection point, each step gains at least a factor e


class Loss(Function):
    """`Σ weight·loss(x, data)`. The first of `_points` names the field that holds the data."""

    _weights: tuple[str, ...] = ("weight",)
    _points: tuple[str, ...] = ("data",)

    def __init__(self, data: Scalar, weight: Scalar) -> None:
        setattr(self, self._points[0], data)
        self.weight = check_sign("weight", weight)

    def typical_sizes(self, x: Tensor) -> Sizes:
        return Sizes(*self._fitted(x))

    def _fitted(self, x: Tensor) -> tuple[Tensor, Tensor]:
        check_real(type(self).__name__, x)
        name = self._points[0]
        return as_point(name, getattr(self, name), x), as_weight("weight", self.weight, x)


class Poisson(Loss):
    """`Σ weight·(x − counts·log x)` on `x ≥ 0`: Poisson's negative log-likelihood.

    Args:
        counts: The non-negative observations, which broadcast against `x` `(B, ...)`.
        weight: A non-negative number, `(B,)`, or a map that broadcasts against `x`.
    """

    batch_fields: tuple[str, ...] = ("weight", "data")
    is_entrywise = True

    def __init__(self, counts: Tensor, weight: Scalar = 1.0) -> None:
        super().__init__(check_sign("counts", counts), weight)

    def __call__(self, x: Tensor) -> Tensor:
        counts, weight = self._fitted(x)
        return total(torch.where(x < 0, torch.inf, weight * (x - torch.xlogy(counts, x.abs()))))

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        counts, weight = self._fitted(v)
        pull = per_sample(step, v) * weight
        b = v - pull
        root = safe_sqrt(b.square() + 4 * pull * counts)
        # Each branch is the form of the positive root that does not cancel.
        return torch.where(b >= 0, (b + root) / 2, 2 * pull * counts / (root + b.abs()))

    def project_domain(self, x: Tensor) -> Tensor:
        return x.relu()


class PoissonOverBackground(Poisson):
    """`Poisson` at `x + background`. An entry whose weight is zero is free, and may be negative."""

    _points = ("data", "background")
    batch_fields, is_entrywise = ("weight", "data", "background"), True

    def __init__(self, counts: Tensor, weight: Scalar, background: Tensor) -> None:
        super().__init__(counts, weight)
        self.background = background

    def __call__(self, x: Tensor) -> Tensor:
        return super().__call__((x + self.background).where(self._fitted(x)[1] != 0, 1))

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        moved = super().prox(v + self.background, step) - self.background
        return moved.where(self._fitted(v)[1] != 0, v)

    def project_domain(self, x: Tensor) -> Tensor:
        return x.maximum(-self.background).where(self._fitted(x)[1] != 0, x)

    def typical_sizes(self, x: Tensor) -> Sizes:
        # A background makes the curvature, which is slope over point, smaller.
        counts, weight = self._fitted(x)
        signal = counts - self.background
        return Sizes(signal, weight * per_sample(ratio(norm(signal), norm(counts)), x))


class Transmission(Loss):
    """`Σ weight·(white·exp(−length·x) + counts·length·x)`, for line integrals `x` `(B, ...)`.

    That is the negative log-likelihood of Poisson counts with the mean `white·exp(−length·x)`.

    Args:
        counts: The non-negative counts behind the object, which broadcast against `x`.
        white: The counts with nothing in the beam: a number, `(B,)`, or a map.
        weight: A non-negative number, `(B,)`, or a map that broadcasts against `x`.
        length: The positive length of a pixel, in the unit that the attenuation is per.
    """

    _weights = ("weight", "white", "length")
    batch_fields, is_entrywise = ("weight", "data", "white", "length"), True

    def __init__(
        self, counts: Tensor, white: Scalar = 1.0, weight: Scalar = 1.0, length: Scalar = 1.0
    ) -> None:
        super().__init__(check_sign("counts", counts), weight)
        self.white = check_sign("white", white)
        self.length = check_sign("length", length, positive=True)

    def __call__(self, x: Tensor) -> Tensor:
        counts, white, length = self._weighted(x)
        return total(white * (-length * x).where(white != 0, 0).exp() + counts * length * x)

    def prox_conjugate(self, v: Tensor, step: Scalar) -> Tensor:
        counts, white, length = self._weighted(v)
        step = per_sample(step, v) / length**2
        # The dual is `length·(counts − mean)`, and `mean/step` solves `u + log u = target`.
        target = or_else(white / step, 1).log() + (counts - v / length) / step
        return length * (counts - step * omega(target).where(white != 0, 0))

    def project_domain(self, x: Tensor) -> Tensor:
        return x

    def typical_sizes(self, x: Tensor) -> Sizes:
        counts, white, length = self._weighted(x)
        depth = -or_else(ratio(counts, white), 1).log()
        return Sizes(depth / length, counts * depth * length)

    def _weighted(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        counts, weight = self._fitted(x)
        white, length = as_weight("white", self.white, x), as_weight("length", self.length, x)
        return weight * counts, weight * white, length


class MarginLoss(Loss):
    def __init__(self, labels: Scalar = 1.0, weight: Scalar = 1.0) -> None:
        labels = check_value("labels", labels)
        values = torch.as_tensor(labels)
        if readable(values) and ((values.abs() - 1).abs() > 0).any():
            raise ValueError("labels must be −1 or +1; map 0 and 1 with 2 * labels - 1")
        super().__init__(labels, weight)


class Hinge(MarginLoss):
    """The hinge loss `Σ weight·max(0, 1 − labels·x)`, for `x` `(B, ...)`.

    Args:
        labels: Each −1 or +1. They broadcast against `x`.
        weight: A non-negative number, `(B,)`, or a map that broadcasts against `x`.
    """

    batch_fields, is_entrywise = ("weight", "data"), True

    def __call__(self, x: Tensor) -> Tensor:
        labels, weight = self._fitted(x)
        return total(weight * (1 - labels * x).relu())

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        labels, weight = self._fitted(v)
        return v + labels * torch.minimum((1 - labels * v).relu(), per_sample(step, v) * weight)


class Logistic(MarginLoss):
    """The logistic loss `Σ weight·log(1 + exp(−labels·x))`, for `x` `(B, ...)`.

    Args:
        labels: Each −1 or +1. They broadcast against `x`.
        weight: A non-negative number, `(B,)`, or a map that broadcasts against `x`.
    """

    batch_fields, is_entrywise = ("weight", "data"), True

    def __call__(self, x: Tensor) -> Tensor:
        labels, weight = self._fitted(x)
        return -total(weight * F.logsigmoid(labels * x))

    def gradient(self, x: Tensor) -> Tensor:
        labels, weight = self._fitted(x)
        return -weight * labels * torch.sigmoid(-labels * x)

    def lipschitz(self, x: Tensor) -> Tensor:
        return largest(self._fitted(x)[1]) / 4

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        labels, weight = self._fitted(v)
        start, pull = labels * v, per_sample(step, v) * weight

        def newton(margin: Tensor, start: Tensor, pull: Tensor) -> Tensor:
            slope = torch.sigmoid(-margin)
            return margin - (margin - start - pull * slope) / (1 + pull * slope * (1 - slope))

        # Newton's method is monotone from the inflection point. Only the last two steps run under
        # autograd, which is enough for exact first and second derivatives.
        margin = torch.zeros_like(start)
        for _ in range(NEWTON_STEPS):
            margin = newton(margin, start.detach(), pull.detach())
        return labels * newton(newton(margin, start, pull), start, pull)
