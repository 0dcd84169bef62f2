"""How far a point is from meeting the optimality conditions, in each row and each variable."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpd._core.batch import Pair, flat, largest, or_else, per_sample, ratio, summed
from torchpd._core.ranks import agreed
from torchpd._core.tracing import cheap_to_read
from torchpd._core.tree import Node
from torchpd._engine.programs.program import Program
from torchpd._engine.units import Data, Units
from torchpd._problem import Terms
from torchpd.methods._base import Steps

# All of these are tuned.
# Where a row's terms cancel, this share of their size and of the unit still scales its error.
CANCELLATION = 0.01
# Terms that exceed the data by more than this factor come from a diverging iterate.
RUNAWAY = 1e3
# Where the data give no unit, use this share of the one that the stepsizes suggest.
UNKNOWN_UNIT = 1e-3
# For images: the shares of a pixel's terms and of the unit that scale its error, and how many times
# worse than the root mean square one pixel may be.
FIELD_CANCELLATION, FIELD_FLOOR, FIELD_ALLOWANCE = 0.1, 0.2, 100.0
# The period of the factors in `row_terms`. It is a prime, so that it divides no usual image width.
PERIOD = 1021


class Errors(NamedTuple):
    """Relative errors `(B,)`: the two that decide, and two smoother ones that steer the steps."""

    primal: Tensor
    dual: Tensor
    overall_primal: Tensor
    overall_dual: Tensor

    @property
    def worst(self) -> Tensor:
        return self.primal.maximum(self.dual)

    @property
    def overall(self) -> Tensor:
        return self.overall_primal.maximum(self.overall_dual)


class KKTTerms(NamedTuple):
    """At `(x, y)`: `miss = Kx − ∇l*(y) − z` and `gradient = ∇f(x) + u + pull`, where `pull = K*y`,
    `u ∈ ∂g` and `z ∈ ∂h*`. `forces` is `|u|` plus the slopes of the data."""

    x: Tensor
    y: Tensor
    image: Tensor
    z: Tensor
    pull: Tensor
    forces: Tensor
    miss: Tensor
    gradient: Tensor


class Residuals(Node):
    """Divides each entry's error by the size of its own terms and data, plus a part of the `units`.

    This class is for images and other long arrays. Its verdict is the root mean square of those
    quotients, with no entry more than `FIELD_ALLOWANCE` times worse. `precision` is the relative
    rounding of the data.
    """

    batch_fields: tuple[str, ...] = ("units", "data", "peak", "slopes")
    program: Program | None = None
    is_strict = False
    checks_move = True  # whether the prox step may land far from the point, with a small error

    def __init__(
        self, problem: Terms, units: Units, data: Data, x: Tensor, tol: float, precision: float
    ) -> None:
        self.problem, self.units, self.data, self.tol = problem, units, data, tol
        self.precision, self.rounding = precision, torch.finfo(units.size.dtype).eps
        slopes = [part.slope.abs() for part in (data.f, data.g) if part.slope is not None]
        self.slopes = summed(slopes) if slopes else 0 * units.force
        are_known = cheap_to_read(x) and units.size.all() and units.force.all()
        self.peak = None if are_known else per_sample(largest(x), x)

    def __call__(self, x: Tensor, y: Tensor, steps: Steps) -> Errors:
        """A prox step from `(x, y)` supplies the subgradients, and all is measured where it lands.

        So the errors vanish only at a solution, however small the steps are.
        """
        with torch.no_grad():
            units, found = self.known_units(x, steps), self._conditions(x, y, steps)
            errors = self._errors(found, units)
            if self.problem.has_g and self.checks_move:
                moved = self.distance(found.x, x, units.size)
                errors = errors._replace(dual=errors.dual.maximum(moved))
            return agreed(self.problem, errors)

    def distance(self, x: Tensor, other: Tensor, size: Tensor) -> Tensor:
        """How far `other` is from `x`, on the scale of the residuals."""
        return self._verdict(x - other, x.abs().add_(size))[0]

    def known_units(self, x: Tensor, steps: Steps) -> Units:
        """The units, with what the iterates and steps suggest where the data give none."""
        if self.peak is None:
            return self.units
        (size, force, image), tau = self.units, per_sample(steps["tau"], x)
        self.peak = self.peak.maximum(per_sample(largest(x), x))
        size = or_else(size, self.peak.maximum(UNKNOWN_UNIT * force * tau))
        stretched = largest(size) * (steps["tau"] * steps["sigma"]).rsqrt()
        image = or_else(image, per_sample(stretched, image))
        return Units(size, or_else(force, UNKNOWN_UNIT * size / tau), image)

    def row_terms(self, x: Tensor) -> Tensor:
        """About `|K||x|`, from fixed factors that no smooth or periodic operator cancels."""
        index, length = torch.arange(PERIOD, device=x.device), flat(x).shape[1]
        factors = (2**0.5 * index.square().to(x.real.dtype).sin()).repeat(length // PERIOD + 1)
        return _sizes(self.problem.K(factors[:length].reshape(x.shape[1:]) * x))

    def adjoint_terms(self, y: Tensor, gain: Tensor, x: Tensor) -> Tensor:
        """About `|K*||y|`, in a shape that broadcasts against `x`."""
        return per_sample(gain * largest(y), x)

    def gain(self, units: Units, x: Tensor) -> Tensor:
        """About the size `(B,)` of the entries of `K`."""
        return ratio(largest(units.image), largest(units.size))

    def _conditions(self, x: Tensor, y: Tensor, steps: Steps) -> KKTTerms:
        p, opposed = self.problem, None
        if p.has_g:
            tau = per_sample(steps["tau"], x)
            v = torch.addcmul(x, tau, _bounded(p.descent(x, p.K.adjoint(y))), value=-1)
            x = p.g.prox(v, tau)
            opposed = (v - x).div_(tau)
        image = p.K(x)
        y, z = self._dual_pair(image, y, per_sample(steps["sigma"], y))
        pull = p.K.adjoint(y)
        gradient, forces = _bounded(p.descent(x, pull)), self.slopes
        if opposed is not None:
            gradient, forces = gradient + opposed, _sizes(opposed).add_(forces)
        return KKTTerms(x, y, image, z, pull, forces, p.ascent(y, image) - z, gradient)

    def _dual_pair(self, image: Tensor, y: Tensor, sigma: Tensor) -> Pair:
        w = torch.addcmul(y, sigma, self.problem.ascent(y, image))
        y = self.problem.h.prox_conjugate(w, sigma)
        return y, (w - y).div_(sigma)

    def _errors(self, at: KKTTerms, units: Units) -> Errors:
        rows = _sizes(at.z).add_(self.row_terms(at.x), alpha=FIELD_CANCELLATION)
        primal = self._verdict(at.miss, rows.add_(FIELD_FLOOR * units.image))
        columns = at.pull.abs().add_(at.forces).add_(FIELD_FLOOR * units.force)
        dual = self._verdict(at.gradient, columns)
        return Errors(primal[0], dual[0], primal[1], dual[1])

    def _verdict(self, error: Tensor, scale: Tensor) -> Pair:
        """The residual of `error / scale`, and its root mean square. It overwrites `scale`."""
        scale.clamp_min_(torch.finfo(scale.dtype).tiny)
        quotient = (
            error.abs().div_(scale) if error.is_complex() else scale.reciprocal_().mul_(error)
        )
        relative = flat(quotient).abs_()
        mean = torch.linalg.vector_norm(relative, dim=1) / max(1, relative.shape[1]) ** 0.5
        worst = relative.amax(1) if relative.shape[1] else mean
        return worst if self.is_strict else mean.maximum(worst / FIELD_ALLOWANCE), mean


class VectorResiduals(Residuals):
    """For vectors, whose entries may each have units of their own. The worst entry decides."""

    is_strict = True

    @property
    def share(self) -> float:
        """`CANCELLATION`, or more where the rounding of the data needs it."""
        return min(1.0, max(CANCELLATION, 10 * self.precision / self.tol))

    def _errors(self, at: KKTTerms, units: Units) -> Errors:
        rows, columns = self._scales(at, units, self.row_terms(at.x), None)
        return self._judged(at, rows, columns)

    def _scales(self, at: KKTTerms, units: Units, rows: Tensor, columns: Tensor | None) -> Pair:
        forces = _bounded(at.pull.abs().add_(at.forces))
        return (
            self._scale(at.z.abs(), rows, units.image, self.data.h.point),
            self._scale(forces, columns, units.force, self.slopes),
        )

    def _scale(
        self, own: Tensor, terms: Tensor | None, unit: Tensor, datum: Tensor | None
    ) -> Tensor:
        least = unit if datum is None else unit.minimum(or_else(datum.abs(), torch.inf))
        scale = torch.add(own, least, alpha=self.share)
        if terms is None:
            return scale
        credible = (self.share * terms).minimum((own + unit).mul_(RUNAWAY))
        return scale.add_(credible.maximum(terms * min(1, 10 * self.rounding / self.tol)))

    def _judged(self, at: KKTTerms, rows: Tensor, columns: Tensor) -> Errors:
        primal, dual = self._verdict(self._miss(at), rows), self._verdict(at.gradient, columns)
        return Errors(primal[0], dual[0], primal[1], dual[1])

    def _miss(self, at: KKTTerms) -> Tensor:
        """The primal residual. A large dual can round `z` away, so check the domain of `h` too."""
        if self.problem.l is not None:
            return at.miss
        return at.miss.abs().maximum((at.image - self.problem.h.project_domain(at.image)).abs())


def _sizes(scratch: Tensor) -> Tensor:
    """`|scratch|`, in its place: on an image, fresh memory costs more than the arithmetic."""
    return scratch.abs() if scratch.is_complex() else scratch.abs_()


def _bounded(force: Tensor) -> Tensor:
    """A force this large holds its variable at a bound, and more of it would overflow."""
    most = torch.finfo(force.dtype).max ** 0.75
    return force if force.is_complex() or force.ndim > 2 else force.clamp(-most, most)
