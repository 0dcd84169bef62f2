"""Why a file could not be read: each library's errors, as one line with the true cause."""

import errno
import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

# How torch, the codecs and the loader of shared libraries report a failed allocation.
SHORTAGES = (
    "allocate memory",
    "allocation failed",
    "bad_alloc",
    "can't start new thread",
    "could not create a primitive",
    "failed to map segment",
    "insufficient memory",
    "not enough memory",
    "out of memory",
)


class Refusal(ValueError):
    """A sound file that cannot be used as it was asked for. Its message names the file."""


class NotAnImage(Refusal):
    """A file that holds no image, and does not claim to. A folder may have such files."""


def is_out_of_memory(error: BaseException | None) -> bool:
    if error is None:
        return False
    return (
        isinstance(error, MemoryError)
        or getattr(error, "errno", None) == errno.ENOMEM
        or (not isinstance(error, Refusal) and any(s in str(error).lower() for s in SHORTAGES))
        or is_out_of_memory(error.__context__)
    )


@contextmanager
def decoding(path: Path) -> Iterator[None]:
    """Only an error that has no other cause is blamed on the file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:  # each codec has its own
        if is_out_of_memory(error):
            raise MemoryError(f"out of memory while reading {path}") from None
        if isinstance(error, Refusal) or (isinstance(error, OSError) and error.filename):
            raise
        if isinstance(error, OSError) and error.errno == errno.ENOSPC:
            raise OSError(f"the folder for temporary files has no room to unpack {path}") from None
        cause = " ".join(str(error).split())[:200]
        raise Refusal(f"{path} is truncated or damaged, and cannot be read: {cause}") from None


def library(name: str, path: Path, kind: str) -> ModuleType:
    """The module `name` of the extra `formats`."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        raise Refusal(
            f"{path} is {kind}, which needs {name}: pip install {name}, "
            "or install torchpd with its extra 'formats'"
        ) from None
