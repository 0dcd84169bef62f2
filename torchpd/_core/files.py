"""Writing files so that an interruption never leaves half of one."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

LONGEST_NAME = 255  # cited: bytes, on the common file systems
# Derived: a partial file repeats this many characters of the name. At 4 bytes each, they still fit.
REPEATED = 48
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
NUMPY_SHORT_WRITES = ("requested and", "Not enough free space")  # errors that have no number


@contextmanager
def atomically(path: Path, replace: bool = True) -> Iterator[BinaryIO]:
    """A file that gets the name `path` once it is complete and on disk.

    Without `replace`, it raises `FileExistsError` if another file has that name by then.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{_prefix(path)}{secrets.token_hex(4)}.{os.getpid()}.partial")
    try:
        with writing_to(path), partial.open("wb") as file:
            with suppress(OSError):  # a private file stays private
                shutil.copymode(path, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        if replace:
            partial.replace(path)
        else:
            _name_if_free(partial, path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Report a full disk as that, at `path`. torch and NumPy hide it in errors of their own."""
    try:
        yield
    except Exception as error:
        cause: BaseException | None = error
        while cause is not None:
            if isinstance(cause, OSError):
                is_short = any(words in str(cause) for words in NUMPY_SHORT_WRITES)
                if code := cause.errno if cause.errno in NO_ROOM else errno.ENOSPC * is_short:
                    raise OSError(code, os.strerror(code), str(path)) from None
            cause = None if cause.__suppress_context__ else cause.__context__
        raise


def check_writable(path: Path) -> None:
    """Raise now what writing `path` would raise once the work is done."""
    folder = next(parent for parent in path.absolute().parents if os.path.exists(parent))
    longest = max(len(os.fsencode(name)) for name in path.absolute().relative_to(folder).parts)
    if longest > LONGEST_NAME:
        raise OSError(
            f"{path} cannot be written: it has a name of {longest} bytes, and a file system "
            f"takes {LONGEST_NAME}"
        )
    if not folder.is_dir():
        raise NotADirectoryError(f"{path} cannot be written: {folder} is no folder")
    if path.is_dir():
        raise IsADirectoryError(f"{path} cannot be written: it is a folder")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise PermissionError(f"{path} cannot be written: the folder {folder} is read-only")


def partials_in(folder: Path) -> list[Path]:
    """The files that are being written there, or were when their writer was killed."""
    return list(folder.glob(".*.partial"))


def remove_abandoned(path: Path, partials: Iterable[Path]) -> None:
    """Remove those of `partials` that a process which no longer runs had written of `path`."""
    if os.name != "posix":  # elsewhere signal 0 would end the writer, and not just find it
        return
    for partial in (p for p in partials if p.name.startswith(_prefix(path))):
        try:
            os.kill(int(partial.stem.rpartition(".")[2]), 0)
        except ProcessLookupError:
            partial.unlink(missing_ok=True)
        except (ValueError, OverflowError, PermissionError):
            continue


def _prefix(path: Path) -> str:
    return f".{path.name[:REPEATED]}."


def _name_if_free(partial: Path, path: Path) -> None:
    """A link, unlike a rename, fails if its name is taken, and in the same step."""
    try:
        os.link(partial, path)
    except FileExistsError:
        raise
    except OSError:  # a file system without links, as on a memory stick
        path.touch(exist_ok=False)
        partial.replace(path)
