"""Pairs of measured and clean images: finding them by their names, and drawing patches."""

import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchpd.layers import estimate_noise
from torchpd.training._data.examples import Batch, split
from torchpd.training._io.folders import Reading, sources_in, surveyed
from torchpd.training._io.images import with_channels
from torchpd.training._io.opening import Source, stem_of
from torchpd.training._messages import say
from torchpd.training._options import RunOptions
from torchpd.training._tasks import TASKS
from torchpd.training._tasks.base import Task

# The words that mark the two sides, as folders or as parts of a file's name.
CLEAN = {"clean", "truth", "groundtruth", "gt", "target", "targets", "sharp", "mean"}
CLEAN |= {"reference", "high", "hq", "hr"}
MEASURED = {"measured", "noisy", "blurred", "blurry", "blur", "degraded", "masked", "real"}
MEASURED |= {"input", "inputs", "source", "low", "lq", "lr"}


class Pair(NamedTuple):
    """`y` `(C, h, w)`, and the `truth` `(C, h·factor, w·factor)`."""

    y: Tensor
    truth: Tensor

    @property
    def factor(self) -> int:
        return self.truth.shape[-1] // self.y.shape[-1]

    def crop(self, side: int, down: float, across: float) -> "Pair":
        """At most `side` pixels of the truth, at these parts of the way down and across."""
        side, factor = max(1, side // self.factor), self.factor
        places = zip((down, across), self.y.shape[-2:], strict=True)
        top, left = (int(part * (max(0, size - side) + 1)) for part, size in places)
        y, truth = (
            image[..., top * n : (top + side) * n, left * n : (left + side) * n].float()
            for image, n in zip(self, (1, factor), strict=True)
        )
        return Pair(y, truth)

    def check(self, name: str, task: Task) -> None:
        factor = task.magnification
        sides = tuple(factor * side for side in self.y.shape[-2:])
        if sides != self.truth.shape[-2:]:
            asked = task.name + f" with factor {factor}" * (factor > 1)
            hint = "; `factor` sets a magnification" * (task.is_denoising and self.factor > 1)
            raise ValueError(
                f"{name} is {tuple(self.y.shape[-2:])} as measured and "
                f"{tuple(self.truth.shape[-2:])} clean, but {asked} needs the clean one "
                f"{sides}{hint}"
            )


Pairs = dict[str, Pair]


def pairs_in(options: RunOptions, reading: Reading) -> Pairs | None:
    """The pairs in the options' folders, or None if they hold only clean images."""
    if options.data is None:
        if options.measured is not None:
            raise ValueError("`measured` needs the clean images too, as `data`")
        return None
    root, other = Path(options.data), Path(options.measured or options.data)
    every = sources_in(root, reading)
    if options.measured is None:
        measured = [source for source in every if side_of(_name(source, root)) is MEASURED]
    elif other == root:
        raise ValueError(f"`measured` is the same as `data`, {root}; name each side's own")
    else:
        measured = sources_in(other, reading)
    clean = sorted(set(every) - set(measured), key=lambda source: source.path)
    matches = _matches(measured, other, clean, root)
    paired = {*matches, *matches.values()}
    folders = {path.name.lower() for path in root.glob("*/")}
    if options.measured is None and not (folders & CLEAN and folders & MEASURED):
        # A few names like high-tide and low-tide do not make a folder one of pairs.
        if 2 * len(paired) <= len(every):
            if matches or 3 * len(measured) > len(every):
                say(f"{root}: most files have no partner, so all are taken as clean images")
            return None
    elif not matches:
        raise ValueError(f"no measured image in {other} has the name of a clean one in {root}")
    if not options.forward_model().takes_pairs:
        takers = [name for name, task in TASKS.items() if task.takes_pairs]
        raise ValueError(
            f"pairs in files are for {', '.join(takers)}; for {options.task}, give "
            "torchpd.training.train a dataset of pairs and your operator"
        )
    for source in clean + measured:
        if source not in paired:
            say(f"skipped: {source.path} has no single partner")
    return _read(matches, root, other, options, reading)


def _matches(
    measured: list[Source], other: Path, clean: list[Source], root: Path
) -> dict[Source, Source]:
    """Each measured source's truth: the only clean one of its name, marks of a side aside.

    Names are compared whole first, and then with one, two and all such marks left out.
    """
    matches: dict[Source, Source] = {}
    for marks in (0, 1, 2, None):
        truths = defaultdict(list)
        for source in clean:
            truths[_key(source, root, marks)].append(source)
        for source in measured:
            if len(found := truths.get(_key(source, other, marks), [])) == 1:
                matches.setdefault(source, found[0])
    return {source: matches[source] for source in measured if source in matches}


def _read(
    matches: dict[Source, Source], root: Path, other: Path, options: RunOptions, reading: Reading
) -> Pairs:
    truths = surveyed(root, list(dict.fromkeys(matches.values())), reading)
    by_source, pairs = {found.source: found for found in truths}, {}
    for found in surveyed(other, list(matches), reading, like=truths):
        if (truth := by_source.get(matches[found.source])) is None:
            continue
        ys, xs = dict(found.images(reading, clipped=False)), dict(truth.images(reading))
        if len(ys) != len(xs):
            raise ValueError(f"{found.name} has {len(ys)} images, and {truth.name} has {len(xs)}")
        for (name, y), x in zip(ys.items(), xs.values(), strict=True):
            pairs[name] = Pair(*(with_channels(image, options.channels).half() for image in (y, x)))
            pairs[name].check(name, options.forward_model())
    return pairs


def side_of(name: str) -> set[str] | None:
    """`CLEAN` or `MEASURED`, by the first word of `name` that marks one."""
    sides = (side for word in _words(name) for side in (CLEAN, MEASURED) if word in side)
    return next(sides, None)


def _words(name: str) -> list[str]:
    """Without a magnification, such as the x2 of DIV2K's 0001x2."""
    name = re.sub(r"ground[_\- ]truth", "truth", name.lower())
    return re.split(r"[/_\-. ]+", re.sub(r"(?<=\d\d)x[2348]$", "", name))


def _name(source: Source, root: Path) -> str:
    """A DICOM series goes by its folder."""
    path = source.path.parent / "series" if source.series else stem_of(source.path)
    return path.relative_to(root).as_posix() if root.is_dir() else ""


def _key(source: Source, root: Path, marks: int | None) -> tuple[str, ...]:
    """The words of its name, without the first `marks` words that mark a side."""
    words = _words(_name(source, root))
    dropped = [n for n, word in enumerate(words) if word in CLEAN | MEASURED][:marks]
    return tuple(word for n, word in enumerate(words) if n not in dropped)


class PairedSet:
    """Random patches of all but the last pairs, which are kept `for_scoring`."""

    def __init__(self, pairs: Pairs, options: RunOptions) -> None:
        sides = {name: min(pair.truth.shape[1:]) for name, pair in pairs.items()}
        self.names, scored = split(sides, options.patch, options.holdout)
        self.for_scoring = {name: pairs[name] for name in scored}
        self.pairs, self.options = [pairs[name] for name in self.names], options
        # As in use, the model gets the level that it would estimate from the whole image.
        self.levels = torch.cat([estimate_noise(pair.y[None].float()) for pair in self.pairs])

    def batch(self, size: int, step: int, generator: torch.Generator) -> Batch:
        chosen = torch.randint(len(self.pairs), (size,), generator=generator)
        patches = [patch_of(self.pairs[n], self.options, generator) for n in chosen]
        y, truth = (torch.stack(side) for side in zip(*patches, strict=True))
        return Batch(truth, y, self.levels[chosen])


def patch_of(pair: Pair, options: RunOptions, generator: torch.Generator) -> Pair:
    """A random crop, turned at random unless that would turn a blur."""
    down, across, *turns = torch.rand(5, generator=generator).tolist()
    pair = pair.crop(options.patch, down, across)
    if not options.forward_model().may_turn:
        return pair
    flips = [axis for axis, draw in zip((1, 2), turns, strict=False) if draw < 0.5]
    return Pair(*(part.flip(flips).mT if turns[2] < 0.5 else part.flip(flips) for part in pair))
