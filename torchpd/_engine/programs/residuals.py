"""The residuals of a program, whose matrix entries give the exact size of each term."""

import torch
from torch import Tensor

from torchpd._core.batch import Pair, largest, ratio, total
from torchpd._engine.programs.components import Components
from torchpd._engine.programs.program import Program
from torchpd._engine.residuals import Errors, KKTTerms, VectorResiduals
from torchpd._engine.units import Data, Units

# All of these are tuned.
# Distrust a point if rounding the data could move the objective by more than this share.
DECIDED_BY_ROUNDING = 0.1
# Large multipliers never excuse a gradient that exceeds this share of the forces.
LOST = 0.01
# An entry cannot be resolved below this many roundings of the largest one in its component.
NOISE = 100


class ProgramResiduals(VectorResiduals):
    """With the exact sizes of the terms, `|K||x|` and `|K*||y| + |P||x|`, and the duality gap."""

    program: Program

    def __init__(
        self,
        program: Program,
        components: Components,
        units: Units,
        data: Data,
        x: Tensor,
        *limits: float,
    ) -> None:
        super().__init__(program, units, data, x, *limits)
        self.program, self.components, self.K = program, components, program.K.absolute().ready()
        self.P = None if program.P is None else program.P.absolute().ready()

    def row_terms(self, x: Tensor) -> Tensor:
        return self.K(x.abs())

    def adjoint_terms(self, y: Tensor, gain: Tensor, x: Tensor) -> Tensor:
        return self.K.adjoint(y.abs())

    def gain(self, units: Units, x: Tensor) -> Tensor:
        return largest(self.row_terms(torch.ones_like(x)))

    def column_terms(self, x: Tensor, y: Tensor) -> Tensor:
        terms = self.K.adjoint(y.abs())
        return terms if self.P is None else terms + self.P(x.abs())

    def _errors(self, at: KKTTerms, units: Units) -> Errors:
        row_terms, column_terms = self.row_terms(at.x), self.column_terms(at.x, at.y)
        errors = self._judged(at, *self._scales(at, units, row_terms, column_terms))
        # A diverging iterate has large terms, so its relative errors look small. The duality gap
        # exposes it, and `doubt` exposes one that only the rounding of the data has stopped.
        x, y, sizes = at.x.conj(), at.y.conj(), at.x.abs()
        energy = total((sizes + units.size) * torch.add(at.forces, units.force, alpha=self.share))
        # Under huge multipliers a tiny violation moves the objective, so only rounding excuses it.
        excused = (self.share * units.image).minimum(NOISE * self.rounding / self.tol * row_terms)
        energy += total(y.abs() * (at.z.abs() + excused))
        energy = energy.add_(total(x * at.pull).abs()).clamp_min_(torch.finfo(energy.dtype).tiny)
        gap = (total(x * at.gradient).abs() + total(y * at.miss).abs()) / energy
        doubt = self.precision * total(sizes * column_terms) / energy
        worse = gap.maximum(doubt * (doubt > DECIDED_BY_ROUNDING))
        # Multipliers can grow until the rounding of `Kᵀy` hides the whole cost.
        forces = total((sizes + units.size) * (at.forces + at.pull.abs() + units.force))
        lost = ratio(total((sizes + units.size) * at.gradient.abs()), forces)
        return errors._replace(dual=errors.dual.maximum(worse).maximum(lost * (lost > LOST)))


class ActiveSetResiduals(ProgramResiduals):
    """For a box and no `g`, where the signs of `y` say exactly at which bound each row is."""

    def _dual_pair(self, image: Tensor, y: Tensor, sigma: Tensor) -> Pair:
        assert self.program.box is not None
        lower, upper = self.program.box
        return y, torch.where(y > 0, upper, torch.where(y < 0, lower, image.clamp(lower, upper)))

    def _scales(self, at: KKTTerms, units: Units, rows: Tensor, columns: Tensor | None) -> Pair:
        assert columns is not None
        components, noise = self.components, min(1e-3, NOISE * self.rounding / self.tol)
        of_rows, of_columns = super()._scales(at, units, rows, columns)
        of_rows.add_(components.largest_around(rows, components.rows), alpha=noise)
        of_columns.add_(components.largest_around(columns, components.columns), alpha=noise)
        return of_rows, of_columns

    def _judged(self, at: KKTTerms, rows: Tensor, columns: Tensor) -> Errors:
        """Its overall errors are against the largest entry, which suits the choice of steps."""
        miss, gradient = at.miss.abs(), at.gradient.abs()
        overall = ratio(largest(miss), largest(rows)), ratio(largest(gradient), largest(columns))
        tiny = torch.finfo(rows.dtype).tiny
        return Errors(largest(miss / (rows + tiny)), largest(gradient / (columns + tiny)), *overall)
