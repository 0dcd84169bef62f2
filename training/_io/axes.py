"""Names for the axes of an array that has none."""

from torchpd.training._io.errors import Refusal
from torchpd.training._io.pixels import Shape
from torchpd.training._io.raster import Raster, Say

MEANINGS = {
    "Y": "rows",
    "X": "columns or detectors",
    "S": "colours",
    "C": "channels",
    "Z": "depth",
    "T": "time",
    "Q": "any other stack",
    "N": "coils",
    "R": "real and imaginary parts",
    "A": "angles",
}
MOST_SAMPLES = 4  # tuned: a longer axis is not taken for the channels of a pixel


def named(
    raster: Raster, given: str | None, say: Say, needed: str = "YX", optional: str = ""
) -> Raster:
    """`raster` with the axes `given`, or its own, or those that its shape suggests.

    The axes `given` must include the `needed` ones, and may have the `optional` ones.
    """
    if len(raster.shape) < 2 or 0 in raster.shape:
        raise Refusal(f"{raster.path} must have 2 axes or more, none empty; got {raster.shape}")
    if given is None and raster.axes:
        return raster
    axes = given or _image(raster, say)
    _check(raster, axes, needed, optional)
    if "S" in axes and raster.axes.find("S") == axes.index("S"):
        return raster.replace(axes=axes)
    samples = raster.shape[axes.index("S")] if "S" in axes else 1
    colours = "RGB" if samples in (3, 4) else None
    return raster.replace(axes=axes, colours=colours, alpha=samples == 4)


def may_end_in_planes(shape: Shape) -> bool:
    """Whether the last axis looks more like a stack than like the width of an image."""
    return len(shape) > 2 and shape[-1] < shape[-3] and 2 * shape[-1] < shape[-2]


def _check(raster: Raster, axes: str, needed: str, optional: str) -> None:
    allowed = needed + optional + "SCZTQ"
    if len(axes) != len(raster.shape):
        raise Refusal(f"{raster.path} has shape {raster.shape}, so `axes` {axes} does not fit it")
    if not set(needed) <= set(axes) <= set(allowed) or any(axes.count(a) > 1 for a in allowed[:-1]):
        legend = ", ".join(f"{axis} {MEANINGS[axis]}" for axis in allowed)
        raise Refusal(
            f"`axes` needs {' and '.join(needed)} for this task, and each letter once "
            f"({legend}); got {axes}"
        )
    if "R" in axes and (raster.shape[axes.index("R")] != 2 or raster.dtype.kind == "c"):
        raise Refusal(f"the axis R needs real numbers and a length of 2, unlike {raster.path}")


def stack(count: int) -> str:
    """Names for `count` axes that stack images."""
    return "TZ"[max(0, 2 - count) :].rjust(count, "Q")


def _channels(size: int) -> str:
    return "S" if size == 3 else "C"


def _image(raster: Raster, say: Say) -> str:
    shape, rank = raster.shape, len(raster.shape)
    if rank == 2:
        return "YX"
    if raster.format == "MATLAB":  # whose images come first
        channel = _channels(shape[2]) * (shape[2] <= MOST_SAMPLES)
        axes = "YX" + channel + stack(rank - 2 - len(channel))[::-1]
    elif shape[-3] <= MOST_SAMPLES and (rank == 3 or shape[-1] > MOST_SAMPLES):
        axes = stack(rank - 3) + _channels(shape[-3]) + "YX"
    elif shape[-1] <= MOST_SAMPLES:
        axes = stack(rank - 3) + "YX" + _channels(shape[-1])
    elif may_end_in_planes(shape):
        first, last = stack(rank - 2) + "YX", stack(rank - 2)[:-1] + "YXZ"
        raise Refusal(
            f"{raster.path} has shape {shape}, whose planes may lie along the first axis or the "
            f"last; say which with `axes` {first} or `axes` {last}"
        )
    else:
        axes = stack(rank - 2) + "YX"
    if set(axes) - set("YXS") and 1 not in shape:
        say(f"{raster.path}: its shape {shape} is taken as {axes}; `axes` names others")
    return axes
