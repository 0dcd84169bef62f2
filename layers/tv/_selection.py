"""TV's weight, chosen by predicting measurements that were held out."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpd._core.batch import Scalar, flat, per_sample, ratio, squared, total
from torchpd._core.devices import widest
from torchpd.layers.tv._layer import TVLayer
from torchpd.layers.tv._readings import Readings

# All are tuned, on simulated CT and MRI.
ITERATIONS = 50
SHARE = 0.1  # of the measurements, in each fold
MOST_FOLDS, ENOUGH = 4, 2**17  # folds average out chance; one will do for this many measurements
ALWAYS_KEPT = 0.01  # the largest measurements, such as the centre of k-space, cannot be predicted
STRIDES = 2.0, 0.6  # of the coarse and the fine search, in octaves
MOST_STRIDES = 8
LEAST_GAIN = 1e-4  # a stride must shrink the error by this share


@torch.no_grad()
def choose_weight(
    y: Tensor,
    operator: Any,
    layer: TVLayer | None = None,
    *,
    data_weight: Scalar | None = None,
    background: Scalar | None = None,
    white: Scalar | None = None,
) -> Tensor:
    """The TV weight `(B,)` whose reconstruction best predicts measurements that it did not see.

    It needs no true image and no noise level. It holds out a tenth of the measurements, and tries
    about eight weights on the rest; for a small problem, on up to four such tenths. The noise of
    different measurements must be independent.

    Args:
        y: The measurements `(B, ...)`.
        operator: What gave `y` from the image.
        layer: The layer that the weight is for, with its options and its number of iterations. By
            default `TVLayer(50)`.
        data_weight: As in a call of the layer.
        background: As in a call of the layer.
        white: As in a call of the layer.

    Example:
        >>> from torchpd.operators import Radon
        >>> scanner, layer = Radon(16, 12), TVLayer(10)
        >>> y = scanner(torch.ones(1, 1, 16, 16)) + torch.randn(1, 1, 12, 25)
        >>> layer(y, scanner, choose_weight(y, scanner, layer)).shape
        torch.Size([1, 1, 16, 16])
    """
    if layer is not None and not isinstance(layer, TVLayer):
        raise TypeError(f"layer must be a TVLayer, got {type(layer).__name__}")
    tv = TVLayer(ITERATIONS).to(getattr(y, "device", None)) if layer is None else layer
    given = tv._inputs(y, operator, 1.0, None, None, None, (data_weight, background, white))[0]
    A, readings = given.operator, tv._readings(given)
    y, unit = readings.values, torch.ones_like(given.peak)
    weight = per_sample(unit, y)
    if readings.weight is not None and readings.unit is not None:
        unit, weight = readings.unit, readings.weight * per_sample(readings.unit, y)
    is_quadratic = readings.kind in ("l2", "transmission")
    guess = 3e-3 * given.peak * given.norm if is_quadratic else 0.05
    guess = guess * given.norm * unit * tv._model.unit_length
    folds = _folds(y)

    def error(octaves: Tensor) -> Tensor:
        errors = []
        for held in folds:
            rest: Any = {"data_weight": weight * ~held, "background": readings.background}
            x = tv(y, A, guess * 2**octaves, **rest)
            errors.append(total(weight * held * _errors(readings, x if A is None else A(x))))
        return torch.stack(errors).sum(0)

    octaves = torch.zeros_like(guess)
    for stride in STRIDES:
        octaves = _descended(error, octaves, stride)
    chosen: Tensor = guess * 2**octaves
    return chosen


def _folds(y: Tensor) -> list[Tensor]:
    """Masks of what to hold out: at the same places in every sample and call."""
    count, sizes = math.prod(y.shape[1:]), flat(y.abs())
    limit = sizes.kthvalue(math.ceil((1 - ALWAYS_KEPT) * count), 1).values
    lots = torch.rand(y.shape[1:], generator=torch.Generator().manual_seed(0), device="cpu")
    fold = (lots / SHARE).to(y.device, torch.uint8)
    may_go = (sizes <= limit[:, None]).reshape(y.shape)
    return [may_go & (fold == k) for k in range(min(MOST_FOLDS, math.ceil(ENOUGH / count)))]


def _errors(readings: Readings, predicted: Tensor) -> Tensor:
    y = readings.values
    if readings.kind == "transmission":  # the deviance, which is 0 for an exact prediction
        y, z = widest(y), widest(predicted)
        return ((-z).exp() - y + y * z + torch.xlogy(y, y)).to(predicted.dtype)
    # Poisson's own would be infinite for a prediction just below zero.
    miss = predicted - y if readings.background is None else predicted + readings.background - y
    return miss.abs() if readings.kind == "l1" else squared(miss)


def _descended(error: Callable[[Tensor], Tensor], at: Tensor, stride: float) -> Tensor:
    """Walk downhill from `at` `(B,)`, and end at the vertex of a parabola through three points."""
    low, middle, high = (error(at + k * stride).log() for k in (-1, 0, 1))
    for _ in range(MOST_STRIDES):
        moves = low.minimum(high) < middle - LEAST_GAIN
        if not moves.any():
            break
        down, up = moves & (low < high), moves & (low >= high)
        step = stride * (up.to(at.dtype) - down.to(at.dtype))
        at = at + step
        new = error(at + step).log()
        low, middle, high = (
            new.where(down, middle.where(up, low)),
            low.where(down, high.where(up, middle)),
            middle.where(down, new.where(up, high)),
        )
    shift = ratio(low - high, 2 * (low - 2 * middle + high).relu()).nan_to_num(0)
    return at + stride * shift.clamp(-0.5, 0.5)
