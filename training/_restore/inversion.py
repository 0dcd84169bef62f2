"""Inverts a task's operator, with a model or with classical TV."""

import math

import torch
from torch import Tensor

from torchpd.layers import TVLayer
from torchpd.layers._measurements import Measurements
from torchpd.layers.noise._consistency import ESTIMATE_MARGIN
from torchpd.layers.noise._levels import noise_in_measurements
from torchpd.layers.tv._selection import ITERATIONS, choose_weight
from torchpd.operators import MRI, Convolution, Operator
from torchpd.training._restore.classical import classical_tv, usual_weight
from torchpd.training._restore.restorer import Restorer, restoring_model
from torchpd.training._restore.tiles import OVERLAP, in_tiles
from torchpd.training._tasks.base import Measured, Window

LARGEST_WHOLE = 2048**2  # tuned: a result with more pixels is tiled, if its task allows that
SAMPLE = 512  # tuned: where a part can be solved alone, this side is enough to choose a weight


class Inverter(Restorer):
    @torch.no_grad()
    def chosen_weight(self, given: Measured) -> float:
        blur = self.task.blur_of_larger_scene(given.y, self.device) if self.is_crop else None
        if blur is not None or self.task.is_local(given, OVERLAP):
            side = SAMPLE + 2 * self.task.reach
            starts = (max(0, n - side) // 2 for n in given.y.shape[-2:])
            given = given.within((..., *(slice(start, start + side) for start in starts)))
        y = given.y[None].to(self.device)
        iterations = min(ITERATIONS, self.iterations or ITERATIONS)
        layer = TVLayer(iterations, None, spacing=given.spacing).to(self.device)
        return choose_weight(y, blur or self._operator(y, given), layer).item()

    def _restored(self, given: Measured) -> Tensor:
        y, task = given.y, self.task
        overlap, factor = OVERLAP + task.reach, task.magnification
        if self.is_crop and (blur := task.blur_of_larger_scene(y, self.device)) is not None:
            return in_tiles(lambda at: self._deblurred_crop(given.within(at), blur), y, overlap)
        if y.shape[-2] * y.shape[-1] * factor**2 > LARGEST_WHOLE and task.is_local(given, OVERLAP):
            return in_tiles(lambda at: self._inverted(given.within(at)), y, overlap, factor)
        return self._inverted(given).cpu()

    def _operator(self, y: Tensor, given: Measured) -> Operator:
        operator = self.task.operator_in_file(y, given)
        assert operator is not None
        return operator

    def _inverted(self, given: Measured) -> Tensor:
        y = given.y[None].to(self.device)
        return self._solved(y, self._operator(y, given), given)[0]

    def _solved(self, y: Tensor, operator: Operator, given: Measured) -> Tensor:
        if self.is_classical:
            return self._classical(y, operator, given)
        model = self.model or restoring_model(y.shape[1] == 3 and not isinstance(operator, MRI))
        level = given.noise.median().item() if self.takes_level else 0.0
        if given.noise_is_floor or not self.takes_level:
            in_each_part = noise_in_measurements(Measurements(y, operator, None)).item()
            level = max(level, in_each_part * math.sqrt(1 + y.is_complex()))
        if self.takes_level:
            self.found.append(level)
        x = self._learned(model, y, operator, self.strength * level if self.takes_level else None)
        margin = 1 if self.is_told and self.takes_level else ESTIMATE_MARGIN
        return self._consistent(x, y, operator, margin * level)

    def _classical(self, y: Tensor, operator: Operator, given: Measured) -> Tensor:
        weight = given.weight
        if weight is None:
            weight = usual_weight(y, operator, 255 * given.noise.median().item())
        return classical_tv(y, operator, self.strength * weight, given.spacing, self.iterations)

    def _deblurred_crop(self, given: Measured, blur: Convolution) -> Tensor:
        """Solves for the scene beyond the borders too, and leaves that out."""
        y = given.y[None].to(self.device)
        sides = zip(blur.kernel.shape, y.shape[-blur.kernel.ndim :], strict=True)
        inside: Window = (..., *(slice((k - 1) // 2, (k - 1) // 2 + n) for k, n in sides))
        if self.model is None or self.model._kind.is_general:
            return self._solved(y, blur, given)[inside][0]
        # This model only knows circular blurs, so give it the scene with a periodic border.
        wrapping = self._operator(y, given)
        scene = wrapping(self._classical(y, blur, given))
        scene[inside] = y
        return self._solved(scene, wrapping, given)[inside][0]
