"""Entropy, the Kullback–Leibler divergence and log-sum-exp, for real tensors."""

import math

import torch
from torch import Tensor

from torchpd._core.batch import Pair, Scalar, flat, per_sample, ratio, smallest_square, total
from torchpd._core.checks import as_sample_weight, check_real, check_sign
from torchpd.functions._base import Sizes, Weighted
from torchpd.functions._losses import Loss
from torchpd.functions._roots import omega, root_of


class KullbackLeibler(Loss):
    """`Σ weight·(x·log(x/reference) − x + reference)` on `x ≥ 0`, for `x` `(B, ...)`.

    For the divergence with the variable in second place, use `Poisson`.

    Args:
        reference: Non-negative, and broadcasts against `x`. Where it is zero, `x` must be too.
        weight: A non-negative number, `(B,)`, or a map that broadcasts against `x`.
    """

    _points = ("reference",)
    batch_fields, is_entrywise = ("weight", "reference"), True

    def __init__(self, reference: Scalar, weight: Scalar = 1.0) -> None:
        super().__init__(check_sign("reference", reference), weight)

    def __call__(self, x: Tensor) -> Tensor:
        reference, weight = self._fitted(x)
        outside = (x < 0) | ((x > 0) & (reference == 0))
        quotient = torch.where(x > 0, ratio(x, reference), 1).where(~outside, 1)
        return total(torch.where(outside, torch.inf, weight * (x * quotient.log() - x + reference)))

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        """`c·W(reference·exp(v/c)/c)`, with Lambert's `W` and `c = step·weight`."""
        reference, weight = self._fitted(v)
        pull = (per_sample(step, v) * weight).clamp(min=smallest_square(v.dtype) ** 0.5)
        logarithm = torch.where(reference > 0, reference, 1).log()
        return torch.where(reference > 0, pull * omega(v / pull + logarithm - pull.log()), 0)

    def project_domain(self, x: Tensor) -> Tensor:
        return torch.where(self._fitted(x)[0] > 0, x.relu(), 0)


class Entropy(KullbackLeibler):
    """`Σ weight·x·log x` on `x ≥ 0`, for `x` `(B, ...)`: the negative entropy, which is convex.

    Args:
        weight: A non-negative number, `(B,)`, or a map that broadcasts against `x`.
    """

    def __init__(self, weight: Scalar = 1.0) -> None:
        super().__init__(1 / math.e, weight)

    def __call__(self, x: Tensor) -> Tensor:
        reference, weight = self._fitted(x)
        return super().__call__(x) - total((weight * reference).expand_as(x))

    def typical_sizes(self, x: Tensor) -> Sizes:
        return Sizes(slope=self._fitted(x)[1])


class LogSumExp(Weighted):
    """`weight·log Σ exp(x)` over each sample of `x` `(B, ...)`. It is smooth, and has a prox.

    Args:
        weight: A non-negative number, or `(B,)`.
    """

    batch_fields = ("weight",)

    def __call__(self, x: Tensor) -> Tensor:
        return self._weight(x).flatten() * flat(x).logsumexp(1)

    def gradient(self, x: Tensor) -> Tensor:
        return self._weight(x) * flat(x).softmax(1).reshape(x.shape)

    def lipschitz(self, x: Tensor) -> Tensor:
        return self._weight(x).flatten() / 2

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        """`v − c·p` with `c = step·weight`, where `p` is the softmax of the answer."""
        pull = (per_sample(step, v) * self._weight(v)).clamp(min=smallest_square(v.dtype) ** 0.5)
        pull, values = flat(pull), flat(v) - flat(v).detach().amax(1, keepdim=True)

        def equation(shift: Tensor) -> Pair:
            moves = omega(values + shift + pull.log())
            rates, mass = (moves / (1 + moves)).sum(1, True), moves.sum(1, True)
            return (mass / pull).log(), rates / mass

        low = -values.logsumexp(1, keepdim=True)
        shift = root_of(equation, low, low, low + pull)
        return v - omega(values + shift + pull.log()).reshape(v.shape)

    def typical_sizes(self, x: Tensor) -> Sizes:
        return Sizes(torch.ones_like(self._weight(x)), self._weight(x) / flat(x).shape[1])

    def _weight(self, x: Tensor) -> Tensor:
        check_real("LogSumExp", x)
        return as_sample_weight("weight", self.weight, x)
