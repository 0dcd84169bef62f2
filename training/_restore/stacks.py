"""Restores a file a block at a time: each plane, or each volume. The result has the file's form."""

import dataclasses
import itertools
import math
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch
from scipy.ndimage import distance_transform_edt
from torch import Tensor
from tqdm import tqdm

from torchpd.training._io import companions, survey
from torchpd.training._io.errors import Refusal
from torchpd.training._io.images import stated_range
from torchpd.training._io.pixels import ALL, Array, Pixels, Shape, in_file, in_memory
from torchpd.training._io.raster import Metadata, Raster
from torchpd.training._io.values import Extent, Range, full_range
from torchpd.training._messages import say
from torchpd.training._restore.restorer import Restorer
from torchpd.training._tasks.base import FileOptions, Measured

# Tuned: the least noise assumed, as a fraction of a task's usual level. Models train on no less,
# and no kernel is exact.
LEAST_NOISE = 0.4
SAMPLED_BLOCKS = 5  # the direct images of this many blocks give a scan's range


class Stack:
    """The blocks of one file. Each has the axes `inner`, and one call of `restorer` restores it.

    What there is to say of the file's axes waits in `notes`, in case the file is refused.
    """

    def __init__(self, raster: Raster, restorer: Restorer, options: FileOptions) -> None:
        self.restorer, self.task, self.options = restorer, restorer.task, options
        self.notes: list[str] = []
        # Where the measurements are a whole image, they show their noise directly.
        self.shows_noise = not (self.task.is_scan or self.task.is_masked)
        self.source = self._named(raster)
        self.data = self.source.as_complex()
        self.depth = self._depth_axis()
        self.channels = next((axis for axis in "NS" if axis in self.data.axes), "")
        self.inner = self.channels + self.depth + self.task.plane
        blocks, rank = self.data.arranged(self.inner), len(self.inner)
        self.outer, self.outer_shape = blocks.axes[:-rank], blocks.shape[:-rank]
        self.weights: dict[int, float] = {}  # by channel, as are the levels that were `found`
        self.found: dict[int, list[float]] = defaultdict(list)
        self.left_out = self.dead = 0

    def restored(self, folder: Path, resources: ExitStack) -> tuple[Raster, Range]:
        """The result and its range. A stack's result waits in a nameless file in `folder`."""
        for note in self.notes:
            say(note)
        self._open_companions(resources)
        if self.task.is_scan:
            self.task = self.task.for_file(self.data, self._planes(), self.options)
            self.restorer = dataclasses.replace(self.restorer, task=self.task)
            extent = Extent.of(map(self._direct_image, _sampled(self.outer_shape)))
        else:
            extent = survey.extent_of(self.data, self.data.may_lack or self.task.fills_gaps)
        self.span = self._range(extent)
        self.noise = self._noise(extent)
        result = self._result(self._restored_blocks(folder, resources))
        self._report()
        return result, self.span

    def _report(self) -> None:
        path = self.data.path
        if self.left_out:
            dead = f", with {self.dead} dead detector{'s' * (self.dead > 1)}" * bool(self.dead)
            say(f"{path}: left out {self.left_out:,} unusable measurements{dead}")
        if self.options.noise is None and any(self.found.values()):
            levels = (255 * np.sqrt(np.mean(np.square(each))) for each in self.found.values())
            told = ", ".join(f"{level:.3g}" for level in levels)
            say(f"{path}: found noise of {told} (in 255ths of the range)")
        if self.restorer.complaints:  # only the most severe of the file's planes
            say(f"{path}: {max(self.restorer.complaints)[1]}")

    def _named(self, raster: Raster) -> Raster:
        task, model = self.task, self.restorer.model
        if raster.dtype.kind == "c" and not task.takes_complex:
            raise Refusal(f"{raster.path} is complex, and `task` {task.name} takes real data")
        raster = task.with_axes(raster, self.options, self.notes.append)
        takes_colours = model is not None and model.channels == raster.size("C") == 3
        if takes_colours and "S" not in raster.axes and not task.is_scan:
            return raster.replace(axes=raster.axes.replace("C", "S"), colours="RGB")
        return raster

    def _depth_axis(self) -> str:
        """The axis that joins planes into a volume, if volumes were asked for."""
        task, path = self.task, self.data.path
        if not self.options.volume:
            task.check_depth(self.data, is_volume=False)
            return ""
        found = [a for a in "ZTQ" if self.data.axes.count(a) == 1 and self.data.size(a) > 1]
        if not found:
            raise Refusal(
                f"{path} has the axes {self.data.axes} and shape {self.data.shape}, with no depth "
                "for `volume`; `axes` names one Z"
            )
        task.check_depth(self.data, is_volume=True)
        if not (task.takes_volumes and (task.is_denoising or self.restorer.is_classical)):
            raise Refusal(
                "`volume` is for denoising, and for classical TV in any task but superres"
            )
        return found[0]

    def _open_companions(self, resources: ExitStack) -> None:
        data, options = self.data, self.options
        self.mask = self.coils = None
        if options.mask is not None:
            mask = companions.open_companion(options.mask, options.max_pixels, resources)
            self.mask = companions.mask_for(data, mask)
        elif data.scan is not None and data.scan.mask is not None:
            self.mask = companions.mask_for(data, Raster(data.path, "", in_memory(data.scan.mask)))
        if options.coils is not None and str(options.coils) != "auto":
            coils = companions.open_companion(options.coils, options.max_pixels, resources)
            self.coils = companions.coils_for(data, coils)
        elif options.coils is not None and data.size("N") == 1:
            say(f"`coils` auto has no effect: {data.path} has one coil; `axes` names them N")

    def _read(self, raster: Raster, position: Shape) -> Array:
        """A block `(C, [Z,] H, W)` of the data, or of a companion with their shape."""
        block = raster.arranged(self.inner).pixels.read(position + (ALL,) * len(self.inner))
        return block if self.channels else block[None]

    def _planes(self) -> Iterator[Array]:
        """The middle plane of the data, and then a few from all over."""
        planes = self.data.arranged(self.task.plane)
        outer = planes.shape[:-2]
        for position in (tuple(n // 2 for n in outer), *_sampled(outer)):
            yield planes.pixels.read((*position, ALL, ALL))

    def _direct_image(self, position: Shape) -> Array:
        block = self.task.measurements_in(self.data, self._read(self.data, position))
        is_3d, device = self.depth == "Z", self.restorer.device
        return self.task.direct_image(self.data.path, block, is_3d, device).numpy(force=True)

    def _range(self, extent: Extent) -> Range:
        """For a scan, that of its image; measurements have no offset."""
        options, data = self.options, self.data
        dtype = np.dtype(np.float32) if self.task.is_scan else data.dtype
        span = options.range or (not self.task.is_scan and stated_range(data))
        if not span:
            span = extent.likely_range(dtype)
            if span != full_range(dtype) and options.noise is not None:
                say(f"{data.path}: `noise` is in 255ths of the range {span}; `range` sets it")
        keeps_zero = self.task.needs_true_zero or dtype.kind == "c"
        return Range(0, span.span) if keeps_zero else span

    def _noise(self, extent: Extent) -> Tensor:
        """The level `(C, S)` of each channel and colour, as a part of the range."""
        data, level = self.data, self.options.noise
        if level is None and self.task.is_denoising:
            return survey.noise_of(data, self.span)
        if level is None:
            # The usual level is for an image that fills its range.
            filled = 1 if data.dtype == np.uint8 else (extent.most - self.span.low) / self.span.span
            if not self.task.is_scan:  # whose units are arbitrary
                filled = 1 if filled > 0.5 else max(filled, 0.05)
            level = self.restorer.typical_noise * filled
            if self.restorer.takes_level:
                level *= LEAST_NOISE
                if self.shows_noise:
                    return survey.noise_of(data, self.span).clamp(min=level / 255)
        elif level > 255 and self.options.range is None:
            level /= self.span.span  # no part of a range, so in 255ths of the file's own unit
        return torch.full((data.size("C"), data.size("S")), level / 255)

    def _weight(self, position: Shape) -> float | None:
        """Of classical TV. Unless a flag sets it, a channel's middle block chooses it."""
        options, data, channel = self.options, self.data, self._channel(position)
        # Integers count as parts of their range, and floats in their own units.
        unit = 1 if data.dtype.kind in "biu" or options.range is not None else self.span.span
        if options.weight is not None and not isinstance(options.weight, str):
            return options.weight / unit
        if not self.restorer.is_classical or (options.weight is None and options.noise is not None):
            return None
        if channel not in self.weights:
            sizes = zip(self.outer, self.outer_shape, strict=True)
            middle = tuple(channel if axis == "C" else n // 2 for axis, n in sizes)
            given = self._measured(middle, self._read(data, middle))[0]
            self.weights[channel] = self.restorer.chosen_weight(given)
            say(
                f"{data.path}: `weight` {unit * self.weights[channel]:.3g} best predicts "
                "measurements that were held out"
            )
        return self.weights[channel]

    def _channel(self, position: Shape) -> int:
        return position[self.outer.index("C")] if "C" in self.outer else 0

    def _measured(self, position: Shape, block: Array) -> tuple[Measured, Tensor | None]:
        """The measurements in the `block` at `position`, and the pixels that have no data."""
        data = self.data
        values = block[:-1] if data.alpha else block
        missing = mask = None
        if self.task.is_scan:
            y = torch.from_numpy(self.span.normalised(self.task.measurements_in(data, values)))
            if (gaps := y.isnan()).any():
                y, mask = y.masked_fill(gaps, 0), ~gaps
        else:
            y, gaps = survey.normalised(data, values, self.span)
            missing = gaps if gaps.any() else None
        if missing is not None and self.shows_noise and not self.task.is_denoising:
            y = _filled(y, missing)  # inverting the operator would spread a hole
        y = self._as_shown(y)
        if self.task.is_masked:
            if self.mask is not None:
                mask = torch.tensor(self._read(self.mask, position)[: len(y)])
                mask = mask if missing is None else mask & ~missing
            elif missing is not None:
                mask = ~missing
            else:
                mask = torch.tensor((values != 0).any(0)).expand_as(y)
            y *= mask
        given = Measured(
            y,
            self.noise[self._channel(position), : len(y)],
            None,
            mask,
            None if self.coils is None else torch.tensor(self._read(self.coils, position)),
            self._spacing(),
            has_coils=self.channels == "N" and len(y) > 1,
            is_3d=self.depth == "Z",
            noise_is_floor=self.options.noise is None and not self.shows_noise,
        )
        return given, missing

    def _as_shown(self, x: Tensor) -> Tensor:
        """Noise may depend on brightness, so a denoiser gets the picture as it shows; and back."""
        return 1 - x if self.data.inverted and self.task.is_denoising else x

    def _restored_block(self, position: Shape) -> Array:
        data, block = self.data, self._read(self.data, position)
        given, missing = self._measured(position, block)
        if given.mask is not None and not self.task.is_masked:
            self.left_out += int((~given.mask).sum())
            self.dead += int((~given.mask).all(self.task.axis_of_views).sum())
        given = dataclasses.replace(given, weight=self._weight(position))
        x = self._as_shown(self._by_colours(given))
        self.found[self._channel(position)] += self.restorer.found
        self.restorer.found.clear()
        is_fractional = self.task.is_scan or data.dtype.kind == "b"
        dtype = np.result_type(data.dtype, np.float32) if is_fractional else data.dtype
        result = self.span.restored(self.task.result_of(x).numpy(), dtype, data.white)
        if missing is not None and not self.task.fills_gaps:
            kept = _resampled(missing.numpy(), result.shape)
            result[kept] = _resampled(block[: len(result)], result.shape)[kept]
        if data.alpha:
            result = np.concatenate([result, _resampled(block[-1:], result.shape)])
        return result if self.channels == "S" else result[0]

    def _by_colours(self, given: Measured) -> Tensor:
        """Three colours go together, and each further sample goes alone."""
        count, together = len(given.y), 3 if self.data.colours else 1
        if self.channels != "S" or count <= together:
            return self.restorer(given)
        parts = (slice(*ends) for ends in itertools.pairwise([0, *range(together, count + 1)]))
        return torch.cat([self.restorer(given.channels(part)) for part in parts])

    def _spacing(self) -> tuple[float, ...] | None:
        """A volume's, in units of the width of a pixel."""
        sizes = self.task.spacing_in(self.data) or {}
        if self.depth != "Z" or not set("ZYX") <= set(sizes):
            return None
        return tuple(sizes[axis] / sizes["X"] for axis in "ZYX")

    def _restored_blocks(self, folder: Path, resources: ExitStack) -> Pixels:
        """As one array `(*outer_shape, [S,] [Z,] H, W)`."""
        results = map(self._restored_block, np.ndindex(self.outer_shape))
        count = math.prod(self.outer_shape)
        if count == 1:
            return in_memory(next(results)[(None,) * len(self.outer)])
        folder.mkdir(parents=True, exist_ok=True)
        spool = resources.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115
        unit = "volume" if self.depth else "plane"
        for block in tqdm(results, self.data.path.name, count, unit=unit, mininterval=1):
            spool.write(np.ascontiguousarray(block).data)
        spool.flush()
        return in_file(spool, 0, self.outer_shape + block.shape, block.dtype)

    def _result(self, blocks: Pixels) -> Raster:
        """With the source's axes in its order, but for those of the measurements."""
        source, axes = self.source, self.outer + self.channels.replace("N", "") + self.depth + "YX"
        if "R" in source.axes:
            dtype, axes = np.result_type(source.dtype, np.float32), axes + "R"
            blocks = blocks.split(lambda z: np.stack([z.real, z.imag], -1), 2, dtype)
        result = source.replace(pixels=blocks, axes=axes, scan=None)
        result = result.in_order(self.task.result_axes(source.axes))
        metadata = source.metadata
        if self.task.magnification > 1:
            metadata = metadata.magnified(self.task.magnification)
        elif self.task.is_scan or result.shape != source.shape or result.dtype != source.dtype:
            # A header of the measurements does not describe this image.
            is_known = source.scan is not None or self.options.spacing or not self.task.is_scan
            metadata = Metadata(
                self.task.spacing_in(source) if is_known else None,
                lost=metadata.labels(but=["spacing"] if is_known else []),
            )
        if self.task.is_scan:
            result = result.replace(white=None, inverted=False)
        if self.task.is_scan or self.task.fills_gaps:
            result = result.replace(no_data=None)
        return result.replace(metadata=metadata)


def _sampled(shape: Shape) -> list[Shape]:
    positions = list(np.ndindex(shape))
    return positions[:: -(-len(positions) // SAMPLED_BLOCKS)]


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
