"""Cartesian MRI: the operator samples the Fourier transform, through any coils."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Generator, Size, Tensor

from torchpd import operators
from torchpd.operators import FFT, Operator, estimate_coils
from torchpd.training._io import axes
from torchpd.training._io.errors import Refusal
from torchpd.training._io.pixels import Array
from torchpd.training._io.raster import Raster, Say
from torchpd.training._tasks.base import FileOptions, Measured, Simulation, Task

CENTRE = 0.08  # cited (fastMRI, at 4-fold): the fraction of the columns that is always sampled
OFF_CENTRE = 10  # tuned: k-space is not centred if its corners have this times the middle's energy


@dataclass(frozen=True)
class MRI(Task):
    """A simulated scan keeps the fraction `keep` of the columns of k-space."""

    name = "mri"
    options = ("mask", "keep", "coils")
    defaults = Task.defaults | {"filter_size": 3, "smoothing": 0.01}
    is_scan = is_masked = takes_complex = True
    takes_pairs = False

    keep: float = 0.35

    def operator(self, size: Size, generator: Generator, device: torch.device) -> Operator:
        return operators.MRI(_columns(size[1], self.keep, generator).to(device))

    def operator_in_file(self, y: Tensor, given: Measured) -> Operator:
        assert given.mask is not None
        dimensions, coils = 3 if given.is_3d else 2, None
        if given.coils is not None:  # frames share those of the first
            coils = given.coils[None] if given.is_3d or y.ndim == 4 else given.coils[None, :, 0]
            coils = coils.to(y.device, y.dtype)
        elif given.has_coils:
            coils = estimate_coils(y, dimensions=dimensions)
        return operators.MRI(given.mask[None].to(y.device), coils, dimensions=dimensions)

    def measure(self, images: Tensor, noise: Tensor, generator: Generator) -> Simulation:
        """The images gain a smooth phase first, as real ones have."""
        coarse = torch.randn(len(images), 1, 3, 3, generator=generator).to(images.device)
        phase = F.interpolate(coarse, images.shape[2:], mode="bicubic", align_corners=True)
        return super().measure(torch.polar(images, phase.expand_as(images) / 2), noise, generator)

    def with_axes(self, raster: Raster, options: FileOptions, note: Say) -> Raster:
        names = options.axes
        # Image formats have no name for the real and imaginary parts, so theirs do not count.
        is_named = "R" in raster.axes or (raster.axes != "" and raster.dtype.kind == "c")
        if names is None and not is_named and len(raster.shape) > 1:
            names = _axes_of_k_space(raster)
        raster = axes.named(raster, names, note, optional="NR")
        if options.coils is not None and "N" not in raster.axes:
            return raster.replace(axes=raster.axes.replace("C", "N"))
        if raster.size("C") > 1 and options.axes is None:
            note(
                f"{raster.path}: each of its {raster.size('C')} channels gives an image; "
                "`coils` auto takes them as the coils of one"
            )
        return raster

    def check_depth(self, raster: Raster, is_volume: bool) -> None:
        if is_volume and raster.scan is not None:
            raise Refusal(
                f"{raster.path} holds slices that were measured one by one; leave out `volume`"
            )

    def direct_image(self, path: Path, block: Array, is_3d: bool, device: torch.device) -> Tensor:
        _check_centred(path, block)
        transform = FFT((-3, -2, -1) if is_3d else (-2, -1))
        image: Tensor = transform.adjoint(torch.tensor(block)[None]).norm(dim=1)
        return image

    def result_axes(self, names: str) -> str:
        return names.replace("N", "")


def _columns(width: int, keep: float, generator: Generator) -> Tensor:
    """The central columns, and others with odds that fall with their frequency."""
    frequency = (torch.arange(width) - width // 2).abs() / width
    odds = torch.where(frequency <= CENTRE / 2, 1e6, 1 / (0.05 + frequency))
    chosen = torch.multinomial(odds, max(1, round(keep * width)), generator=generator)
    return torch.zeros(width).index_fill(0, chosen, 1)


def _axes_of_k_space(raster: Raster) -> str:
    shape, is_real = raster.shape, raster.dtype.kind != "c"
    if is_real and (len(shape) < 3 or 2 not in (shape[-1], shape[-3])):
        raise Refusal(
            f"{raster.path}: `task` mri takes complex data, or real and imaginary parts along an "
            "axis of 2, which `axes` names R"
        )
    if is_real and shape[-1] != 2:
        return axes.stack(len(shape) - 3) + "RYX"
    shape = shape[:-1] if is_real else shape
    if len(shape) == 2:
        names = "YX"
    elif raster.format == "MATLAB" or axes.may_end_in_planes(shape):
        names = "YX" + axes.stack(len(shape) - 3)[::-1] + "C"
    else:
        names = axes.stack(len(shape) - 3) + "CYX"
    return names + "R" * is_real


def _check_centred(path: Path, k_space: Array) -> None:
    """An image has most of its energy at low frequencies, which a plain FFT puts in the corners."""
    energy = np.square(np.abs(k_space), dtype=float).reshape(-1, *k_space.shape[-2:]).sum(0)
    middle = tuple(slice(n // 2 - n // 16, n // 2 + n // 16 + 1) for n in energy.shape)
    corners = np.fft.fftshift(energy)[middle].sum()
    if corners > max(energy.sum() / 2, OFF_CENTRE * energy[middle].sum()):
        raise Refusal(
            f"{path} has its low frequencies in the corners, and `task` mri takes centred "
            "k-space: fftshift(fft2(ifftshift(image))), with its mask shifted alike"
        )
