"""Products of cones on one vector, and the derivative of the projection onto them."""

import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpd._core.batch import Pair, Scalar, finite_part, ratio
from torchpd._core.checks import check_count, check_real
from torchpd.functions._base import Sizes
from torchpd.functions._cones import ExponentialCone, PowerCone
from torchpd.functions._projections import magnitude
from torchpd.functions._sets import Indicator, SecondOrderCone
from torchpd.functions._spectral import SemidefiniteCone, positive_slopes


class Spectrum(NamedTuple):
    """A projection's Jacobian on the cones at `entries` `(cones, k)`. Its eigenvalues are `values`
    `(B, cones, ·)`, and its eigenvectors the columns of `vectors`, or else the axes.

    If there is one value more than there are vectors, it is that of all other directions.
    """

    entries: Tensor
    values: Tensor
    vectors: Tensor | None = None

    @property
    def is_low_rank(self) -> bool:
        return self.vectors is not None and self.vectors.shape[-1] < self.values.shape[-1]

    def times(self, matrix: Tensor) -> Tensor:
        """The product with `matrix` `(1 or B, cones, k, ·)`."""
        values, vectors = self.values[..., None], self.vectors
        if vectors is None:
            return values * matrix
        if not self.is_low_rank:
            return vectors @ (values * (vectors.mT @ matrix))
        rest = values[:, :, -1:]
        return (vectors @ ((values[:, :, :-1] - rest) * (vectors.mT @ matrix))).addcmul_(
            rest, matrix
        )


class ProductCone(Indicator):
    """A product of cones along `x` `(B, n)`, in the order of the arguments, as in SCS and CVXPY.

    To say that `Kx + b` lies in the product, use `h=Shifted(ProductCone(...), -b)`.

    Args:
        zero: How many entries are zero.
        nonnegative: How many entries are non-negative.
        second_order: The length of each second-order cone.
        semidefinite: The side of each semidefinite matrix. A matrix is stored as its lower triangle
            by columns, with the entries off the diagonal times √2.
        exponential: How many exponential cones there are, of three entries each.
        power: The `alpha` of each power cone, of three entries each.
    """

    batch_fields = ()

    def __init__(
        self,
        zero: int = 0,
        nonnegative: int = 0,
        second_order: Sequence[int] = (),
        semidefinite: Sequence[int] = (),
        exponential: int = 0,
        power: Sequence[float] = (),
    ) -> None:
        lists = {"second_order": second_order, "semidefinite": semidefinite, "power": power}
        for name, value in lists.items():
            if not isinstance(value, Sequence):
                raise TypeError(f"{name} must be a list with an entry for each cone, got {value!r}")
        self.zero = check_count("zero", zero, 0)
        self.nonnegative = check_count("nonnegative", nonnegative, 0)
        self.second_order = tuple(check_count("each of second_order", k) for k in second_order)
        self.semidefinite = tuple(check_count("each of semidefinite", k) for k in semidefinite)
        self.exponential = check_count("exponential", exponential, 0)
        self.power = tuple(map(float, power))
        if not all(0 < alpha < 1 for alpha in self.power):
            raise ValueError(f"each of power must lie strictly between 0 and 1, got {power!r:.60}")
        self._device = torch.device("cpu")

    def fitted_to(self, x: Tensor) -> Self:
        self._layout_for(x)
        return self._replace(_device=x.device)

    def project(self, v: Tensor) -> Tensor:
        layout, first = self._layout_for(v), self.zero + self.nonnegative
        parts = [0 * v[:, : self.zero], v[:, self.zero : first].relu()]
        parts += [cone.project(v[:, entries]).flatten(1) for cone, entries in layout.groups]
        return torch.cat(parts, 1)[:, layout.order]

    def prox_conjugate(self, v: Tensor, step: Scalar) -> Tensor:
        return v - self.project(v)

    prox, project_domain = Indicator.prox, Indicator.project_domain

    def as_box(self) -> Pair | None:
        if (layout := self._layout).groups:
            return None
        lower = torch.zeros(1, len(layout.order), device=self._device)
        return lower, torch.where(layout.order < self.zero, lower, torch.inf)

    def typical_sizes(self, x: Tensor) -> Sizes:
        return Sizes()

    def _as_cones(self) -> tuple[Self, Scalar]:
        return self, 0.0

    def _spectra(self, v: Tensor) -> list[Spectrum]:
        """Of the projection at `v`; together they cover all entries."""
        layout = self._layout_for(v)
        single = layout.order[: self.zero + self.nonnegative, None]
        passes = (v[:, : len(single), None] > 0) & (single >= self.zero)
        return [Spectrum(single, passes.to(v.dtype))] + [
            Spectrum(entries, *self._spectrum(cone, v[:, entries]))
            for cone, entries in layout.groups
        ]

    @property
    def _block_work(self) -> int:
        """The multiplications that a function of the Jacobian takes. Only matrices need many."""
        return sum((side * (side + 1) // 2) ** 3 for side in self.semidefinite)

    def _spectrum(self, cone: Indicator, v: Tensor) -> Pair:
        if isinstance(cone, SecondOrderCone):
            return _second_order_spectrum(v)
        if isinstance(cone, Triangles):
            return cone.spectrum(v)
        return _spectrum_in_space(cone, finite_part(v))

    def _ties(self, x: Tensor) -> Tensor:
        return self._layout_for(x).ties

    def _tied_step(self, step: Tensor) -> Tensor:
        return step

    @property
    def _layout(self) -> "_Layout":
        return self._layout_on(self._device)

    def _layout_on(self, device: torch.device) -> "_Layout":
        cones = self.second_order, self.semidefinite, self.exponential, self.power
        return _layout(self.zero + self.nonnegative, *cones, device)

    def _layout_for(self, v: Tensor) -> "_Layout":
        check_real("ProductCone", v)
        layout = self._layout_on(v.device)
        if v.shape[1:] != layout.order.shape:
            raise ValueError(
                f"these cones need shape (B, {len(layout.order)}), got {tuple(v.shape)}"
            )
        return layout


class _Layout(NamedTuple):
    """Cones of one kind and size form a group. `order` undoes the grouping, and `ties` gives each
    entry the first of its cone."""

    groups: list[tuple[Indicator, Tensor]]
    order: Tensor
    ties: Tensor


@functools.lru_cache(maxsize=32)
@torch.inference_mode(False)
def _layout(
    single: int,
    second_order: tuple[int, ...],
    semidefinite: tuple[int, ...],
    exponential: int,
    power: tuple[float, ...],
    device: torch.device,
) -> _Layout:
    kinds = [("second order", k) for k in second_order]
    kinds += [("semidefinite", k * (k + 1) // 2) for k in semidefinite]
    kinds += [("exponential", 3)] * exponential + [("power", 3)] * len(power)
    starts, ties = defaultdict(list), list(range(single))
    for kind, length in kinds:
        starts[kind, length].append(len(ties))
        ties += [len(ties)] * length
    groups: list[tuple[Indicator, Tensor]] = []
    for (kind, length), firsts in starts.items():
        cone: Indicator = SecondOrderCone() if kind == "second order" else ExponentialCone()
        if kind == "semidefinite":
            cone = Triangles(int((2 * length) ** 0.5), device)
        elif kind == "power":
            cone = PowerCone(torch.tensor(power, dtype=torch.float64, device="cpu"))
        entries = torch.tensor(firsts, device=device)[:, None] + torch.arange(length, device=device)
        groups.append((cone, entries))
    grouped = [torch.arange(single, device=device)] + [entries.flatten() for _, entries in groups]
    ties_of = torch.tensor(ties, dtype=torch.long, device=device)
    return _Layout(groups, torch.cat(grouped).argsort(), ties_of)


class Triangles(Indicator):
    """Semidefinite matrices of one `side`, each stored along the last axis."""

    def __init__(self, side: int, device: torch.device) -> None:
        self.columns, self.rows = torch.triu_indices(side, side, device=device)
        index = torch.arange(side, device=device)
        column, row = index.minimum(index[:, None]), index.maximum(index[:, None])
        self.places = column * side - column * (column + 1) // 2 + row

    def project(self, v: Tensor) -> Tensor:
        matrix = SemidefiniteCone().project((v / self._gains(v))[..., self.places])
        return matrix[..., self.rows, self.columns] * self._gains(v)

    def spectrum(self, v: Tensor) -> Pair:
        """The eigenvectors are the symmetric products of two of the matrix's own."""
        weights, i, j = self._gains(v), self.rows, self.columns
        values, U = torch.linalg.eigh(finite_part(v / weights)[..., self.places])
        first, second = U[..., i, :], U[..., j, :]
        products = first[..., i] * second[..., j] + first[..., j] * second[..., i]
        slopes = positive_slopes(values.unsqueeze(-2))[..., i, j]
        return slopes, products * (weights[:, None] * weights / 2)

    def _gains(self, like: Tensor) -> Tensor:
        return (1 + (self.rows != self.columns).to(like.dtype)).sqrt()


def _spectrum_in_space(cone: Indicator, v: Tensor) -> Pair:
    """For a cone of three entries: the surface's ray, the direction across it and the normal.

    Any axes do inside the cone and its polar, and close to them, where the normal has no digits.
    """
    point, pullback = torch.func.vjp(cone.project, v)[:2]
    lengths = [part.norm(dim=-1, keepdim=True) for part in (point, v - point)]
    least = torch.finfo(v.dtype).eps ** 0.7 * v.norm(dim=-1, keepdim=True)
    is_polar, is_inside = lengths[0] <= least, lengths[1] <= least
    ray = ratio(point, lengths[0])
    across = torch.linalg.cross(v - point, ray)
    across = ratio(across, across.norm(dim=-1, keepdim=True))
    slope = (across * pullback(across)[0]).sum(-1).clamp(0, 1)
    values = torch.stack([torch.ones_like(slope), slope, torch.zeros_like(slope)], -1)
    vectors = torch.stack([ray, across, torch.linalg.cross(ray, across)], -1)
    axes = torch.eye(3, dtype=v.dtype, device=v.device)
    values = torch.where(is_polar, 0, torch.where(is_inside, 1, values))
    return values, torch.where((is_polar | is_inside)[..., None], axes, vectors)


def _second_order_spectrum(v: Tensor) -> Pair:
    """The surface's ray and normal. The directions around the axis share the third value."""
    height, base = v[..., :1], v[..., 1:]
    radius = magnitude(base, (-1,))
    around = ((1 + height / radius) / 2).clamp(0, 1)
    values = torch.cat([(height > -radius).to(v), (height > radius).to(v), around], -1)
    outward = torch.stack([base / radius, -base / radius], -1)
    return values, F.pad(outward, (0, 0, 1, 0), value=1.0) / 2**0.5
