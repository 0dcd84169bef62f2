"""How far a point is from meeting the optimality conditions, row by row and variable by variable."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._core.batch import Pair, dot, flat, largest, or_else, per_sample, ratio, total
from torchpd._core.tree import Node
from torchpd._engine.parts import Parts
from torchpd._engine.program import Program
from torchpd._engine.units import Data, Units
from torchpd._problem import Terms
from torchpd.methods._base import Steps

CANCELLATION = 0.01  # the part of the terms that counts, where their sum is smaller
RUNAWAY = 1e3  # terms that exceed the data by more than this come from a diverging iterate
DECIDED_BY_ROUNDING = 0.1  # of the objective
NOISE = 100  # roundings of the largest entry in its part, below which no entry can be resolved
UNKNOWN_UNIT = 1e-3  # of what the steps suggest
# Images and other long arrays are judged by the root mean square of their entries' errors, with
# no entry more than this many times worse. These are the weights of the terms and units there.
ALLOWANCE, FIELD_CANCELLATION, FIELD_FLOOR = 100.0, 0.1, 0.2
LONGEST_VECTOR = 512


class Errors(NamedTuple):
    """Relative errors `(B,)`: the verdicts, and for steering two that fall more evenly."""

    primal: Tensor
    dual: Tensor
    mean: Tensor  # over the entries
    overall: Pair  # primal and dual, against the largest entry

    @property
    def worst(self) -> Tensor:
        return self.primal.maximum(self.dual)


class Residuals(Node):
    """Measures `Kx − ∇l*(y) − z` and `∇f(x) + u + K*y`, with `u ∈ ∂g` and `z ∈ ∂h*`.

    Each entry is divided by the size of its own terms and data. Where those vanish, it is divided
    by a small part of the `units`. `precision` is the relative rounding of the data.
    """

    batch_fields = ("units", "data", "peak", "slopes")

    def __init__(
        self,
        problem: Terms,
        units: Units,
        data: Data,
        x: Tensor,
        tol: float,
        precision: float,
        parts: Parts | None = None,
    ) -> None:
        self.problem, self.units, self.data, self.tol = problem, units, data, tol
        self.parts = parts
        self.program = problem if isinstance(problem, Program) else None
        self.is_strict = self.program is not None or (x.ndim == 2 and x.shape[1] <= LONGEST_VECTOR)
        self.precision, self.rounding = precision, torch.finfo(units.size.dtype).eps
        least = CANCELLATION if self.is_strict else FIELD_CANCELLATION
        self.share = min(1.0, max(least, 10 * precision / tol)) if self.is_strict else least
        self.peak = per_sample(largest(x), x)
        slopes = [part.slope.abs() for part in (data.f, data.g) if part.slope is not None]
        self.slopes = sum(slopes[1:], slopes[0]) if slopes else 0 * units.force
        self.K = self.P = None
        if self.program is not None:
            self.K = self.program.K.absolute().ready()
            self.P = None if self.program.P is None else self.program.P.absolute().ready()
        self.pattern = _pattern(x) if self.program is None else x[:0]

    def __call__(self, x: Tensor, y: Tensor, steps: Steps, exact_duals: bool = False) -> Errors:
        """A prox step from `(x, y)` supplies the subgradients, and all is measured where it lands.

        With `exact_duals`, the signs of `y` say at which bound of a box each row is.
        """
        with torch.no_grad():
            return self._errors(x, y, steps, exact_duals)

    def _errors(self, x: Tensor, y: Tensor, steps: Steps, exact_duals: bool) -> Errors:
        p, start = self.problem, x
        size, force, image_unit = self.known_units(x, steps)
        opposed: Tensor | float = 0.0
        if p.has_g:
            tau = per_sample(steps["tau"], x)
            v = x - tau * _bounded(p.descent(x, p.K.adjoint(y)))
            x = p.g.prox(v, tau)
            opposed = (v - x) / tau
        image = p.K(x)
        if box := exact_duals and self.program is not None and self.program.box:
            lower, upper = box
            z = torch.where(y > 0, upper, torch.where(y < 0, lower, image.clamp(lower, upper)))
        else:
            sigma = per_sample(steps["sigma"], y)
            w = y + sigma * p.ascent(y, image)
            y = p.h.prox_conjugate(w, sigma)
            z = (w - y) / sigma
        pull = p.K.adjoint(y)
        miss, gradient = p.ascent(y, image) - z, _bounded(p.descent(x, pull)) + opposed

        if self.is_strict and not box and p.l is None:
            # A dual that is large for its step leaves `z` no digits, and would hide a violation.
            outside = image - p.h.project_domain(image)
            miss = torch.where(outside.abs() > miss.abs(), outside, miss)

        row_terms, column_terms = self.terms(x, y)
        rows = self._scale(z.abs(), row_terms, image_unit, self.data.h.point)
        forces = pull.abs() + self.slopes + abs(opposed)
        columns = self._scale(_bounded(forces), column_terms, force, self.slopes)
        overall = ratio(largest(miss), largest(rows)), ratio(largest(gradient), largest(columns))
        if box and self.parts is not None:
            rows = rows + self._noise(row_terms, self.parts.rows)
            columns = columns + self._noise(column_terms, self.parts.columns)
        (primal, primal_mean), (dual, dual_mean) = self._of(miss, rows), self._of(gradient, columns)
        if p.has_g:
            dual = dual.maximum(self.distance(x, start, size))
        if column_terms is not None:
            # An iterate can run so far that its errors look small. The duality gap shows that,
            # unless it stopped where only the rounding of the data holds it.
            energy = total((x.abs() + size) * (self.slopes + abs(opposed) + self.share * force))
            energy += total(y.abs() * (z.abs() + self.share * image_unit)) + dot(x, pull).abs()
            gap = ratio(dot(x, gradient).abs() + dot(y, miss).abs(), energy)
            doubt = self.precision * ratio(total(x.abs() * column_terms), energy)
            dual = dual.maximum(gap).maximum(doubt * (doubt > DECIDED_BY_ROUNDING))
        return Errors(primal, dual, primal_mean.maximum(dual_mean), overall)

    def _noise(self, terms: Tensor | None, labels: Tensor) -> Tensor:
        assert self.parts is not None and terms is not None
        most = self.parts.spread(self.parts.largest(terms, labels), labels)
        return most * min(1e-3, NOISE * self.rounding / self.tol)

    def distance(self, x: Tensor, other: Tensor, size: Tensor) -> Tensor:
        """How far `other` is from `x`, on the scale of the residuals."""
        return self._of(x - other, x.abs() + size)[0]

    def known_units(self, x: Tensor, steps: Steps) -> Units:
        """The units, with what the iterates and steps suggest where the data give none."""
        size, force, image = self.units
        self.peak = self.peak.maximum(per_sample(largest(x), x))
        tau = per_sample(steps["tau"], x)
        size = or_else(size, self.peak.maximum(UNKNOWN_UNIT * force * tau))
        stretched = largest(size) * (steps["tau"] * steps["sigma"]).rsqrt()
        image = or_else(image, per_sample(stretched, image))
        return Units(size, or_else(force, UNKNOWN_UNIT * size / tau), image)

    def terms(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor | None]:
        """`|K||x|` and `|K*||y| + |P||x|`. Without the entries, mixed signs show the first."""
        if self.K is None:
            return self.problem.K(self.pattern * x).abs(), None
        columns = self.K.adjoint(y.abs())
        return self.K(x.abs()), columns if self.P is None else columns + self.P(x.abs())

    def _scale(
        self, own: Tensor, terms: Tensor | None, unit: Tensor, datum: Tensor | None
    ) -> Tensor:
        if not self.is_strict:
            scale = own + FIELD_FLOOR * unit
            return scale if terms is None else torch.add(scale, terms, alpha=self.share)
        least = unit if datum is None else unit.minimum(or_else(datum.abs(), torch.inf))
        scale = torch.add(own, least, alpha=self.share)
        if terms is None:
            return scale
        credible = (self.share * terms).minimum(RUNAWAY * (own + unit))
        return scale + credible.maximum(terms * min(1, 10 * self.rounding / self.tol))

    def _of(self, error: Tensor, scale: Tensor) -> Pair:
        """The verdict on all entries, and their root mean square."""
        relative = flat(error.abs() / scale.clamp(min=torch.finfo(scale.dtype).tiny)).clamp(max=1e3)
        mean = torch.linalg.vector_norm(relative, dim=1) / max(1, relative.shape[1]) ** 0.5
        worst = relative.amax(1) if relative.shape[1] else mean
        return worst if self.is_strict else mean.maximum(worst / ALLOWANCE), mean


def _bounded(force: Tensor) -> Tensor:
    """A force this large holds its variable at a bound, and more of it would overflow."""
    most = torch.finfo(force.dtype).max ** 0.75
    return force if force.is_complex() or force.ndim > 2 else force.clamp(-most, most)


def _pattern(like: Tensor) -> Tensor:
    """Fixed factors of mean square 1 that no smooth or periodic operator cancels."""
    index = torch.arange(flat(like).shape[1], dtype=like.real.dtype, device=like.device) % 1021
    return (2**0.5 * index.square().sin()).reshape(like.shape[1:])
