"""Reconstructs files, folders and globs: where each result goes, and what is skipped."""

import functools
import glob
import os
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchpd._core.files import check_writable, partials_in, remove_abandoned, writing_to
from torchpd.training._io import opening, writing
from torchpd.training._io.errors import NotAnImage, Refusal, is_out_of_memory
from torchpd.training._io.opening import Source, files_in, grouped, opened, stem_of, suffix_of
from torchpd.training._io.raster import Raster
from torchpd.training._io.values import Range, full_range
from torchpd.training._messages import say
from torchpd.training._restore.restorer import Restorer
from torchpd.training._restore.stacks import Stack
from torchpd.training._tasks.base import FileOptions

MARK = "-restored"


@dataclass(frozen=True)
class Job:
    """A source, and its result's name. Without a `suffix`, the source's format decides it."""

    source: Source
    stem: Path
    suffix: str | None


class _Done(FileExistsError):
    """The result exists."""


@dataclass(frozen=True)
class Reconstruction:
    """`restorer_for` gives the restorer of a file, whose layout may name its task.

    `out_is_folder` says that `out` ended in a slash, so that no suffix makes it a file.
    """

    restorer_for: Callable[[Raster], Restorer]
    options: FileOptions
    out: Path | None = None
    suffix: str | None = None
    overwrite: bool = False
    out_is_folder: bool = False

    @functools.cached_property
    def _partials_in(self) -> Callable[[Path], list[Path]]:
        """Each folder is listed once, and not for each of its many results."""
        return functools.cache(partials_in)

    def run(self, names: Sequence[Path]) -> None:
        inputs = list(dict.fromkeys(path for name in names for path in _expanded(name)))
        jobs = self._jobs(inputs)
        if inputs == list(names[:1]) and not inputs[0].is_dir():
            self._restore(jobs[0], set())
        else:
            self._restore_all(jobs, " ".join(map(str, names)))

    def _jobs(self, inputs: list[Path]) -> list[Job]:
        out, folders = self.out, [path for path in inputs if path.is_dir()]
        files = [Source.named(path) for path in inputs if not path.is_dir()]
        loose = grouped([source.path for source in files if source.dataset is None])
        loose += [source for source in files if source.dataset]
        # An earlier result that a glob finds beside its source is no input.
        stems = {stem_of(source.path) for source in loose} | {source.path for source in loose}
        loose = [s for s in loose if out or not _is_result(s.path, stems)]
        jobs, every_folder = self._loose_jobs(loose), set(folders)
        for folder, name in zip(folders, _told_apart([f.resolve() for f in folders]), strict=True):
            if out is not None:
                jobs += self._folder_jobs(folder, out / name if inputs[1:] else out)
            elif not _is_result(folder, every_folder):
                jobs += self._folder_jobs(folder, Path(f"{folder.resolve()}{MARK}"))
        if out is not None and self._names_a_file(out, len(inputs) == len(loose) == 1):
            jobs = jobs if len(jobs) == 1 else [j for j in jobs if j.source.series] or jobs
            if len(jobs) != 1:
                raise Refusal(f"--out {out} names one file, for {len(jobs)} inputs; name a folder")
            if self.suffix is not None and writing.WRITERS[self.suffix] != writing.format_of(out):
                raise Refusal(f"--format {self.suffix[1:]} is not the format of --out {out}")
            jobs = [Job(jobs[0].source, stem_of(out), suffix_of(out))]
        elif out is not None and out.exists() and not out.is_dir():
            raise Refusal(f"--out {out} is no folder, and its name gives no format to write")
        return jobs

    def _names_a_file(self, out: Path, is_for_one_file: bool) -> bool:
        if self.out_is_folder or out.is_dir():
            return False
        is_format = suffix_of(out).lower() in writing.WRITERS
        if is_for_one_file and out.suffix and not is_format:
            raise Refusal(
                f"--out {out} names no format that is written; end it in "
                f"{', '.join(writing.WRITERS)}, or in / for a folder"
            )
        return is_format

    def _loose_jobs(self, sources: list[Source]) -> list[Job]:
        stems = _stems(sources)
        if self.out is None:
            stems = [stem.with_name(stem.name + MARK) for stem in stems]
        else:
            stems = [self.out / name for name in _told_apart(stems)]
        return [Job(source, stem, self.suffix) for source, stem in zip(sources, stems, strict=True)]

    def _folder_jobs(self, folder: Path, out: Path) -> list[Job]:
        results = out.resolve()
        if results == folder.resolve():
            raise ValueError(f"--out must not be the input folder {folder}")
        paths = files_in(folder, say)
        sources = grouped([path for path in paths if not path.resolve().is_relative_to(results)])
        return [
            Job(source, out / stem.relative_to(folder), self.suffix)
            for source, stem in zip(sources, _stems(sources), strict=True)
        ]

    def _restore_all(self, jobs: list[Job], names: str) -> None:
        written, done, failures = 0, 0, []
        taken = {job.source.path.resolve() for job in jobs}
        for job in jobs:
            try:
                taken.add(self._restore(job, taken).resolve())
                written += 1
            except _Done as error:
                say(f"skipped: {error}")
                done += 1
            except NotAnImage as error:
                say(f"skipped: {error}")
            except (ValueError, OSError, MemoryError) as error:
                failures.append(str(error))
        for failure in failures[1:]:
            say(f"failed: {failure}")
        if failures:
            total = written + done + len(failures)
            raise ValueError(f"{len(failures)} of {total} files failed: {failures[0]}")
        if not written + done:
            cause = "" if jobs else ": the folder is empty"
            raise ValueError(f"found no images in {names}{cause}")
        if done:
            print(f"{written} written, {done} skipped")

    def _restore(self, job: Job, taken: set[Path]) -> Path:
        path = job.source.path
        try:
            with ExitStack() as resources:
                target = self._write(job, taken, resources)
        except Exception as error:
            if is_out_of_memory(error):
                hint = "; without --volume it takes a plane at a time" * self.options.volume
                raise MemoryError(f"out of memory while restoring {path}{hint}") from None
            if type(error) is ValueError:  # from the solver, which does not know the file
                raise ValueError(f"{path}: {error}") from None
            raise
        print(f"wrote {target}")
        return target

    def _write(self, job: Job, taken: set[Path], resources: ExitStack) -> Path:
        source = job.source.picking(self.options.dataset)
        raster = resources.enter_context(opened(source, self.options.max_pixels))
        restorer = self.restorer_for(raster)
        is_scan = restorer.task.is_scan
        suffix = job.suffix or writing.usual_suffix(raster.replace(axes="") if is_scan else raster)
        target = job.stem.with_name(job.stem.name + suffix)
        if os.path.lexists(target) and not self.overwrite:
            raise _Done(f"{target} exists; pass --overwrite to replace it")
        check_writable(target)
        if target.resolve() in taken and target.resolve() != source.path.resolve():
            raise Refusal(
                f"{target}, the result of {raster.path}, would replace another of the files"
            )
        if raster.is_partial and target.exists() and target.samefile(raster.path):
            raise Refusal(
                f"{target} has other images, which its result would destroy; pick another --out"
            )
        stack = Stack(raster, restorer, self.options)
        if not is_scan:
            writing.check_holds(target, stack.source)
        remove_abandoned(target, self._partials_in(target.parent))
        with writing_to(target):
            result, span = stack.restored(target.parent, resources)
        if raster.is_picture and not is_scan and writing.format_of(target) == "NumPy":
            result = _as_tensor(result, target)
        try:
            writing.write(target, result, span, say, replace=self.overwrite)
        except FileExistsError:
            raise FileExistsError(
                f"{target} was written by something else meanwhile, so the result of "
                f"{raster.path} is not; pass another --out, or --overwrite to replace it"
            ) from None
        return target


def _as_tensor(picture: Raster, target: Path) -> Raster:
    """A picture as `read_image` has it: channels first, and floats with white at 1."""
    span = Range(0, picture.white or full_range(picture.dtype).high)
    result = picture.arranged("SYX")
    if span.high != 1 or result.axes != picture.axes:
        say(f"{target}: it holds floats with white at 1, and its axes are {result.axes}")
    return result.replace(pixels=result.pixels.mapped(span.normalised, np.float32))


def _expanded(name: Path) -> list[Path]:
    """A glob that no shell has expanded, as on Windows or in quotes."""
    if Source.named(name).path.exists():
        return [name]
    if found := sorted(glob.glob(str(name), recursive=True)):
        return [Path(path) for path in found]
    raise FileNotFoundError(f"there is no file or folder at {name}")


def _told_apart(paths: list[Path]) -> list[Path]:
    """Their names; or, if two folders share a name, their paths from where they part."""
    paths = [Path(os.path.abspath(path)) for path in paths]
    if len({stem_of(path).name for path in paths}) == len({stem_of(path) for path in paths}):
        return [Path(path.name) for path in paths]
    root = os.path.commonpath([path.parent for path in paths])
    return [path.relative_to(root) for path in paths]


def _is_result(path: Path, stems: set[Path]) -> bool:
    name = stem_of(path).name
    return name.endswith(MARK) and path.with_name(name.removesuffix(MARK) or name) in stems


def _stems(sources: list[Source]) -> list[Path]:
    """Each path without its suffix, unless a.jpg and a.png would then both become a.png."""

    def stem(source: Source, base: Path) -> Path:
        name = source.dataset and f"{base.name}-{source.dataset.strip('/').replace('/', '-')}"
        return base.with_name(name) if name else base

    known = [suffix_of(source.path).lower() in opening.SUFFIXES for source in sources]
    short = [stem(source, stem_of(source.path)) for source in sources]
    counts = Counter(name for name, is_known in zip(short, known, strict=True) if is_known)
    every = Counter(short)
    return [
        name if (counts[name] if is_known else every[name]) == 1 else stem(source, source.path)
        for source, name, is_known in zip(sources, short, known, strict=True)
    ]
