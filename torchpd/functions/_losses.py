"""Likelihoods and classification losses, for real tensors."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._core.batch import Scalar, largest, per_sample, safe_sqrt, total
from torchpd._core.checks import as_point, as_weight, check_real, check_sign, check_value
from torchpd._core.tracing import readable
from torchpd.functions._base import Function, Sizes

NEWTON_STEPS = 32  # tuned: from the inflection point, each step gains at least a factor e


class Loss(Function):
    """`Σ weight·loss(x, data)`."""

    _weights, _points = ("weight",), ("data",)

    def __init__(self, data: Scalar, weight: Scalar) -> None:
        self.data, self.weight = data, check_sign("weight", weight)

    def typical_sizes(self, x: Tensor) -> Sizes:
        return Sizes(*self._fitted(x))

    def _fitted(self, x: Tensor) -> tuple[Tensor, Tensor]:
        check_real(type(self).__name__, x)
        return as_point("data", self.data, x), as_weight("weight", self.weight, x)


class Poisson(Loss):
    """`Σ weight·(x − counts·log x)` on `x ≥ 0`: Poisson's negative log-likelihood.

    Args:
        counts: The non-negative observations, which broadcast against `x` `(B, ...)`.
        weight: A non-negative number, `(B,)`, or a map that broadcasts against `x`.
    """

    batch_fields, is_entrywise = ("weight", "data"), True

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
