"""Restores a file a block at a time: each plane, or each volume. The result has the file's form."""

import functools
import itertools
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from scipy.ndimage import distance_transform_edt
from torch import Tensor
from tqdm import tqdm

from torchpd.operators import FFT
from torchpd.training._io import axes
from torchpd.training._io import companions as _companions
from torchpd.training._io import survey as _survey
from torchpd.training._io.errors import Refusal
from torchpd.training._io.images import check_finite, stated_range
from torchpd.training._io.pixels import ALL, Array, Pixels, Shape, in_file, in_memory
from torchpd.training._io.raster import PIXEL_LIMIT, Metadata, Raster, Say
from torchpd.training._io.values import Extent, Range, full_range
from torchpd.training._restore.restorer import Measured, Restorer
from torchpd.training._tasks import geometry as _geometry

SCANS = ("mri", "ct")
SURVEYED = ("denoise", "deblur", "superres")  # whose measurements are whole images
LEAST_NOISE = 0.4  # of a task's usual level: models learn no less, and no kernel is exact
SAMPLED_BLOCKS = 5  # whose back-projections give a scan's range


@dataclass(frozen=True)
class Flags:
    """What the command was told of its files. `noise` is in 255ths; `coils` may be "auto"."""

    axes: str | None = None
    range: Range | None = None
    volume: bool = False
    noise: float | None = None
    weight: float | None = None
    mask: Path | None = None
    coils: Path | None = None
    geometry: _geometry.Geometry = field(default_factory=_geometry.Geometry)
    limit: int = PIXEL_LIMIT


class Stack:
    """The blocks of one file. Each has the axes `inner`, and one call of `restorer` restores it."""

    def __init__(self, raster: Raster, restorer: Restorer, flags: Flags, say: Say) -> None:
        self.restorer, self.flags, self.say = restorer, flags, say
        self.task = restorer.options.task
        self.source = self._named(raster)
        self.data = self.source.as_complex()
        self.depth = self._depth_axis()
        plane = "AX" if self.task == "ct" else "YX"
        self.channels = next((axis for axis in "NS" if axis in self.data.names), "")
        self.inner = self.channels + self.depth + plane
        self.blocks = self.data.arranged(self.inner)
        self.outer = self.blocks.shape[: -len(self.inner)]

    def restored(self, folder: Path, resources: ExitStack) -> tuple[Raster, Range]:
        """The result and its range. A stack's result waits in a nameless file in `folder`."""
        self._open_companions(resources)
        if self.task == "ct":
            middle = self._read(self.data, tuple(n // 2 for n in self.outer))[0]
            sinogram = torch.tensor(middle[len(middle) // 2] if self.depth else middle)
            self.scanner = _geometry.scanner_for(
                self.data, sinogram.float(), self.flags.geometry, self.say
            )
        extent = self._scan_extent() if self.task in SCANS else self._image_extent()
        self.span = self._range(extent)
        self.noise = self._noise(extent)
        self.found: dict[int, list[float]] = defaultdict(list)
        results = map(self._restored_block, np.ndindex(self.outer))
        result = self._result(self._gathered(results, folder, resources))
        if self.flags.noise is None and any(self.found.values()):
            levels = (255 * np.sqrt(np.mean(np.square(each))) for each in self.found.values())
            told = ", ".join(f"{level:.3g}" for level in levels)
            self.say(f"{self.data.path}: found noise of {told} (in 255ths of the range)")
        if self.restorer.complaints:  # the gravest speaks for all of a file's planes
            self.say(f"{self.data.path}: {max(self.restorer.complaints)[1]}")
            self.restorer.complaints.clear()
        return result, self.span

    def _named(self, raster: Raster) -> Raster:
        flags, model = self.flags, self.restorer.model
        if raster.dtype.kind == "c" and self.task not in ("mri", "denoise"):
            raise Refusal(f"{raster.path} is complex, and --task {self.task} takes real data")
        if self.task == "ct":
            return _geometry.with_views(raster, flags.axes, self.say)
        raster = axes.named(raster, flags.axes, self.task, self.say)
        names = raster.names
        if flags.axes is None and _survey.has_plane_for_alpha(raster):
            self.say(
                f"{raster.path}: its fourth plane is marked as alpha, but is noisy, so it is "
                f"restored too; --axes {names} leaves it"
            )
            raster = raster.replace(alpha=False)
        if self.task != "mri":
            takes_colours = model is not None and model.channels == raster.size("C") == 3
            is_joint = takes_colours and "S" not in names
            return (
                raster.replace(axes=names.replace("C", "S"), colours="RGB") if is_joint else raster
            )
        if flags.coils is not None and "N" not in names:
            return raster.replace(axes=names.replace("C", "N"))
        if raster.size("C") > 1 and flags.axes is None:
            self.say(
                f"{raster.path}: each of its {raster.size('C')} channels gives an image; "
                "--coils auto takes them as the coils of one"
            )
        return raster

    def _depth_axis(self) -> str:
        """The axis that joins planes into a volume, if the flags ask for volumes."""
        kernel, path = self.restorer.options.kernel, self.data.path
        if not self.flags.volume:
            if self.task == "deblur" and kernel is not None and kernel.ndim == 3:
                raise Refusal(f"the kernel has shape {tuple(kernel.shape)}, which needs --volume")
            return ""
        found = [a for a in "ZTQ" if self.data.names.count(a) == 1 and self.data.size(a) > 1]
        if not found:
            raise Refusal(
                f"{path} has the axes {self.data.axes} and shape {self.data.shape}, with no depth "
                "for --volume; --axes names one Z"
            )
        if self.task == "mri" and self.data.scan is not None:
            raise Refusal(f"{path} holds slices that were measured one by one; leave out --volume")
        if self.task == "superres" or (self.task != "denoise" and not self.restorer.is_classical):
            raise Refusal(
                "--volume is for denoising, and for classical TV in any task but superres"
            )
        return found[0]

    def _open_companions(self, resources: ExitStack) -> None:
        def read(path: Path) -> Raster:
            return resources.enter_context(_companions.opened_companion(path, self.flags.limit))

        data, flags = self.data, self.flags
        self.mask = self.coils = None
        if flags.mask is not None:
            self.mask = _companions.mask_for(data, read(flags.mask))
        elif data.scan is not None and data.scan.mask is not None:
            self.mask = _companions.mask_for(data, Raster(data.path, "", in_memory(data.scan.mask)))
        if flags.coils is not None and str(flags.coils) != "auto":
            self.coils = _companions.coils_for(data, read(flags.coils))
        elif flags.coils is not None and data.size("N") == 1:
            self.say(f"--coils auto has no effect: {data.path} has one coil; --axes names them N")

    def _read(self, raster: Raster, position: Shape) -> Array:
        """A block `(C, [Z,] H, W)` of the data, or of a companion with their shape."""
        block = raster.arranged(self.inner).pixels.read(position + (ALL,) * len(self.inner))
        return block if self.channels else block[None]

    def _image_extent(self) -> Extent:
        return _survey.extent_of(self.data, self.data.may_lack or self.task == "inpaint")

    def _scan_extent(self) -> Extent:
        """Of the images that a few blocks give directly."""
        positions, images = list(np.ndindex(self.outer)), []
        for position in positions[:: -(-len(positions) // SAMPLED_BLOCKS)]:
            check_finite(self.data, block := self._read(self.data, position))
            if self.task == "ct":
                y = torch.tensor(block)[None].float().to(self.restorer.device)
                image = self.scanner.radon.filtered_backprojection(y).clamp(min=0)
            else:
                _survey.check_centred(self.data, block)
                transform = FFT((-3, -2, -1) if self.depth == "Z" else (-2, -1))
                image = transform.adjoint(torch.tensor(block)[None]).norm(dim=1)
            images.append(Extent.of([image.numpy(force=True)]))
        return functools.reduce(Extent.__or__, images)

    def _range(self, extent: Extent) -> Range:
        """For a scan, that of its image; measurements have no offset."""
        flags, data = self.flags, self.data
        dtype = np.dtype(np.float32) if self.task in SCANS else data.dtype
        span = flags.range or (self.task not in SCANS and stated_range(data))
        if not span:
            span = extent.likely_range(dtype)
            if span != full_range(dtype) and flags.noise is not None:
                self.say(f"{data.path}: --noise is in 255ths of the range {span}; --range sets it")
        pads_with_zeros = self.task == "deblur" and self.restorer.options.padding == "zeros"
        keeps_zero = self.task in SCANS or pads_with_zeros or dtype.kind == "c"
        return Range(0, span.span) if keeps_zero else span

    def _noise(self, extent: Extent) -> Tensor:
        """The level `(C, S)` of each channel and colour, as a part of the range."""
        data, level = self.data, self.flags.noise
        if level is None and self.task == "denoise":
            return _survey.noise_of(data, self.span)
        if level is None:
            # The usual level is for an image that fills its range.
            filled = 1 if data.dtype == np.uint8 else (extent.most - self.span.low) / self.span.span
            if self.task not in SCANS:  # whose units are arbitrary
                filled = 1 if filled > 0.5 else max(filled, 0.05)
            level = self.restorer.options.typical_noise * filled
            if self.restorer.takes_level:
                level *= LEAST_NOISE
                if self.task in SURVEYED:
                    return _survey.noise_of(data, self.span).clamp(min=level / 255)
        elif level > 255 and self.flags.range is None:
            level /= self.span.span  # no part of a range, so in 255ths of the file's own unit
        return torch.full((data.size("C"), data.size("S")), level / 255)

    def _weight(self) -> float | None:
        """Integers count as parts of their range, and floats in their own units."""
        flags = self.flags
        is_relative = self.data.dtype.kind in "biu" or flags.range is not None
        return (
            flags.weight if flags.weight is None or is_relative else flags.weight / self.span.span
        )

    def _restored_block(self, position: Shape) -> Array:
        data, block = self.data, self._read(self.data, position)
        values = block[:-1] if data.alpha else block
        missing = None
        if self.task in SCANS:
            check_finite(data, values)
            y = torch.from_numpy(self.span.normalised(values))
        else:
            y, gaps = _survey.normalised(data, values, self.span)
            missing = gaps if gaps.any() else None
        if missing is not None and self.task in ("deblur", "superres"):
            y = _filled(y, missing)  # inverting the operator would spread a hole
        # Noise may depend on brightness, so a denoiser gets the picture as it shows.
        is_negative = data.inverted and self.task == "denoise"
        y = 1 - y if is_negative else y
        mask = None
        if self.task in ("inpaint", "mri"):
            known = (
                (values != 0).any(0)
                if self.mask is None
                else self._read(self.mask, position)[: len(y)]
            )
            mask = torch.tensor(known).expand_as(y)
            if missing is not None:
                mask = ~missing if self.mask is None else mask & ~missing
            y *= mask
        outer = self.blocks.names[: len(position)]
        channel = position[outer.index("C")] if "C" in outer else 0
        given = Measured(
            y,
            self.noise[channel, : len(y)],
            self._weight(),
            mask,
            None if self.coils is None else torch.tensor(self._read(self.coils, position)),
            self.scanner.radon if self.task == "ct" else None,
            self._spacing(),
            has_coils=self.channels == "N" and len(y) > 1,
            is_3d=self.depth == "Z",
            is_floor=self.flags.noise is None and self.task not in SURVEYED,
        )
        x = self._by_colours(given)
        x = 1 - x if is_negative else x
        self.found[channel] += self.restorer.found
        self.restorer.found.clear()
        x = x[..., : self.scanner.size, : self.scanner.size] if self.task == "ct" else x
        result = self.span.restored(x.numpy(), self._dtype(), data.white)
        if missing is not None and self.task != "inpaint":
            kept = _resampled(missing.numpy(), result.shape)
            result[kept] = _resampled(values, result.shape)[kept]
        return (
            np.concatenate([result, _resampled(block[-1:], result.shape)]) if data.alpha else result
        )

    def _by_colours(self, given: Measured) -> Tensor:
        """Three colours go together, and each further sample goes alone."""
        count, together = len(given.y), 3 if self.data.colours else 1
        if self.channels != "S" or count <= together:
            return self.restorer(given)
        parts = (slice(*ends) for ends in itertools.pairwise([0, *range(together, count + 1)]))
        return torch.cat([self.restorer(given.channels(part)) for part in parts])

    def _spacing(self) -> tuple[float, ...] | None:
        """A volume's, in units of the width of a pixel."""
        sizes = self.data.metadata.spacing or {}
        if self.depth != "Z" or not set("ZYX") <= set(sizes):
            return None
        return tuple(sizes[axis] / sizes["X"] for axis in "ZYX")

    def _dtype(self) -> np.dtype[np.generic]:
        is_fractional = self.task in SCANS or self.data.dtype.kind == "b"
        return np.result_type(self.data.dtype, np.float32) if is_fractional else self.data.dtype

    def _gathered(self, results: Iterator[Array], folder: Path, resources: ExitStack) -> Pixels:
        """The blocks as one array `(*outer, C, [Z,] H, W)`."""
        count = int(np.prod(self.outer))
        if count == 1:
            return in_memory(next(results)[(None,) * len(self.outer)])
        folder.mkdir(parents=True, exist_ok=True)
        spool = resources.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115
        unit = "volume" if self.depth else "plane"
        for block in tqdm(results, self.data.path.name, count, unit=unit, mininterval=1):
            spool.write(np.ascontiguousarray(block).data)
        spool.flush()
        return in_file(spool, 0, self.outer + block.shape, block.dtype)

    def _result(self, blocks: Pixels) -> Raster:
        """With the source's axes in its order, but for those of the measurements."""
        source, outer = self.source, self.blocks.names[: len(self.outer)]
        names = outer + ("S" if self.channels == "S" else "-") + self.depth + "YX"
        result = source.replace(pixels=blocks, axes=names, scan=None).without("-")
        if "R" in source.names:
            result = result.in_parts(np.result_type(source.dtype, np.float32))
        wanted = source.names.replace("N", "")
        if self.task == "ct":
            wanted = wanted.replace("A", "").replace("X", "") + "YX"
        result = result.in_order(wanted)
        metadata = source.metadata
        if self.task == "superres":
            metadata = metadata.magnified(self.restorer.options.factor)
        elif self.task in SCANS or result.shape != source.shape or result.dtype != source.dtype:
            # A header of the measurements does not describe this image.
            kept = "spacing" if source.scan is not None or self.task not in SCANS else ""
            metadata = Metadata(
                metadata.spacing if kept else None, lost=metadata.labels(but=[kept])
            )
        if self.task in SCANS:
            result = result.replace(white=None, inverted=False)
        if self.task in (*SCANS, "inpaint"):
            result = result.replace(no_data=None)
        return result.replace(metadata=metadata)


def _filled(y: Tensor, missing: Tensor) -> Tensor:
    """With the nearest pixel of its channel in place of each missing one."""
    for plane, gaps in zip(y.numpy(), missing.numpy(), strict=True):
        if gaps.any() and not gaps.all():
            nearest = distance_transform_edt(gaps, return_distances=False, return_indices=True)
            plane[gaps] = plane[tuple(nearest[:, gaps])]
    return y


def _resampled(block: Array, shape: Shape) -> Array:
    for axis in range(1, block.ndim):
        block = block.take(np.arange(shape[axis]) * block.shape[axis] // shape[axis], axis)
    return block
