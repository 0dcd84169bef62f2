"""A convex prior that is learned: a bank of filters, and a potential on each one's response."""

import math
from typing import NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchpd._core.batch import bounded_exp, constant, or_else, ratio, total
from torchpd._core.checks import check_count, check_tensor
from torchpd._core.devices import matmul
from torchpd.functions._base import Function
from torchpd.operators._filter_bank import FilterBank

# Stored parameters get their meaning from these, so none may change.
ORIENTATIONS = 4  # each learned filter also acts mirrored, transposed, and both
# Tuned for images in [0, 1] with noise near 0.1: the sum of the first slopes, and the first knee.
TOTAL_SLOPE, FIRST_KNEE = 0.2, 0.015
RANGE = 10.0  # tuned: slopes and knees stay within e^±10 of those, and cannot overflow


class Ridges(NamedTuple):
    """Filters `(F, C, k, k)` of unit norm, and the `slopes` and `knees` `(F, 1)` of potentials."""

    filters: Tensor
    slopes: Tensor
    knees: Tensor


class ConvexRidge(Function):
    """A learned convex prior on images, `Σ_f Σ_pixels ψ_f(w_f ⋆ x)` (Goujon et al., 2023).

    Each filter `w_f` has zero mean, and each `ψ_f` is a Huber potential with a learned slope and
    knee. It is convex and smooth for all parameters and computes its own Lipschitz bound, so it
    serves as `f`. `x` is `(B, C, H, W)`, and is mirrored at its borders. The real and imaginary
    parts of a complex image count separately. The first potentials suit values in [0, 1].

    Args:
        channels: `C`, the channels of an image.
        filters: How many filters there are. It is a multiple of 4, since each learned filter acts
            in four orientations.
        size: The side of a filter, which is odd.

    Example:
        >>> prior, y = ConvexRidge(1), torch.rand(1, 1, 8, 8)
        >>> solve(Problem(f=prior, g=SquaredL2(y)), y).x.square().sum().backward()
        >>> all(parameter.grad is not None for parameter in prior.parameters())
        True
    """

    batch_fields = ()
    _ridges: Ridges | None = None  # computed once for a solve

    def __init__(self, channels: int = 1, filters: int = 48, size: int = 7) -> None:
        super().__init__()
        self.channels = check_count("channels", channels)
        if check_count("filters", filters) % ORIENTATIONS:
            raise ValueError(f"filters must be a multiple of {ORIENTATIONS}, got {filters}")
        if check_count("size", size, least=3) % 2 == 0:
            raise ValueError(f"size must be odd, got {size}")
        count = filters // ORIENTATIONS
        window = (-(torch.arange(size) - size // 2).square() / 3).exp()  # small filters first
        weight = torch.randn(count, channels, size, size) * window * window[:, None]
        self.weight = nn.Parameter(_normalised(weight))
        self.log_slope = nn.Parameter(torch.zeros(count))
        self.log_knee = nn.Parameter(torch.zeros(count))

    def __call__(self, x: Tensor) -> Tensor:
        if x.is_complex():
            return self(x.real) + self(x.imag)
        filters, slopes, knees = self._ridges_for(x)
        responses = _correlate(x, filters / knees[..., None, None])
        clipped = F.hardtanh(responses)
        return total(slopes * knees * clipped * (responses - clipped / 2))

    def gradient(self, x: Tensor) -> Tensor:
        if x.is_complex():
            return torch.complex(self.gradient(x.real), self.gradient(x.imag))
        filters, slopes, knees = self._ridges_for(x)
        clipped = F.hardtanh(_correlate(x, filters / knees[..., None, None]))
        return _correlate_adjoint(clipped, filters * slopes[..., None, None], x)

    def lipschitz(self, x: Tensor) -> Tensor:
        filters, slopes, knees = self._ridges_for(x)
        bank = FilterBank(filters * (slopes / knees).sqrt()[..., None, None])
        # Mirrored both ways, `x` is a periodic image of four quarters, for which the bank's bound
        # holds. The bank is its own mirror image, so two of the quarters respond as `x` does.
        return 2 * bank.norm_bound(x).square()

    def fitted_to(self, x: Tensor) -> Self:
        return self._replace(_ridges=self._ridges_for(x))

    def _ridges_for(self, x: Tensor) -> Ridges:
        check_tensor("the argument of ConvexRidge", x, f"(B, {self.channels}, H, W)", (4,))
        if x.shape[1] != self.channels:
            raise ValueError(
                f"this ConvexRidge has channels={self.channels}, got images {tuple(x.shape)}"
            )
        if self._ridges is not None:
            return Ridges(*(constant(part, x) for part in self._ridges))
        filters = _normalised(_high_pass(_normalised(constant(self.weight, x))))
        filters = torch.cat([filters, filters.mT])
        filters = torch.cat([filters, filters.flip(-1)])
        slopes, knees = (
            bounded_exp(constant(raw, x), RANGE).repeat(ORIENTATIONS)[:, None]
            for raw in (self.log_slope, self.log_knee)
        )
        return Ridges(filters, slopes * (TOTAL_SLOPE / len(filters)), knees * FIRST_KNEE)


def _normalised(filters: Tensor) -> Tensor:
    """Each filter with norm 1, however large it came. Zero stays zero."""
    filters = ratio(filters, filters.detach().abs().amax((1, 2, 3), keepdim=True))
    return filters / or_else(filters.square().sum((1, 2, 3), keepdim=True), 1.0).sqrt()


def _high_pass(weight: Tensor) -> Tensor:
    """The square root of the Laplacian, by the cosine transform. It removes the mean.

    Photographs are strongest at low frequencies. Damping those makes the loss about equally
    sensitive to all weights, so that training is fast.
    """
    size = weight.shape[-1]
    index = torch.arange(size, dtype=weight.dtype, device=weight.device)
    angles = math.pi / size * index[:, None]
    cosines = F.normalize((angles * (index + 0.5)).cos(), dim=1)
    along = (angles / 2).sin().square()
    spectrum = matmul(matmul(cosines, weight), cosines.T) * (along + along.T).sqrt()
    return matmul(matmul(cosines.T, spectrum), cosines)


def _mirrored(length: int, size: int, device: torch.device) -> Tensor:
    """The indices that extend an axis by half a filter at each end, as `b a | a b c | c b`."""
    index = torch.arange(-(size // 2), length + size // 2, device=device) % (2 * length)
    return index.minimum(2 * length - 1 - index)


def _correlate(x: Tensor, filters: Tensor) -> Tensor:
    """The responses `(B, F, H·W)`. A product with patches keeps full precision on any device."""
    size = filters.shape[-1]
    for axis in (2, 3):
        x = x.index_select(axis, _mirrored(x.shape[axis], size, x.device))
    return matmul(filters.flatten(1).expand(x.shape[0], -1, -1), F.unfold(x, size))


def _correlate_adjoint(responses: Tensor, filters: Tensor, like: Tensor) -> Tensor:
    size = filters.shape[-1]
    patches = matmul(filters.flatten(1).T.expand(like.shape[0], -1, -1), responses)
    x = F.fold(patches, (like.shape[2] + size - 1, like.shape[3] + size - 1), size)
    for axis in (2, 3):
        length = like.shape[axis]
        empty = torch.zeros_like(x.narrow(axis, 0, length))
        x = empty.index_add(axis, _mirrored(length, size, x.device), x)
    return x
