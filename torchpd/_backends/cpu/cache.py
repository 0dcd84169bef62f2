"""Keeps compiled kernels on disk. A full disk or a damaged file costs a compilation, no more."""

import ast
import functools
import hashlib
import warnings
from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path
from typing import Any


def keep_on_disk(dispatcher: Any, variant: Hashable) -> None:
    """Cache a Numba function, if a folder is writable, until its sources or `variant` change."""
    try:
        dispatcher.enable_caching()
    except (RuntimeError, OSError):
        return
    files = dispatcher._cache._cache_file
    # Numba would watch the kernel's own file alone, and miss an edit to what that inlines.
    files._source_stamp = _digest(Path(dispatcher.py_func.__code__.co_filename)), variant
    dispatcher._cache = _TolerantCache(dispatcher._cache, Path(files._index_path))


class _TolerantCache:
    """Numba's `cache` of one function, whose `index` file names a data file for each signature."""

    def __init__(self, cache: Any, index: Path) -> None:
        self.cache, self.index = cache, index

    def __getattr__(self, name: str) -> Any:
        return getattr(self.cache, name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return self.cache.load_overload(signature, context)
        except Exception:  # unpickling a damaged file may raise anything
            self._drop_index()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            self.cache.save_overload(signature, compiled)
        except Exception as error:
            # Numba writes the index first, so it may now name the data of an older kernel.
            self._drop_index()
            _warn_once(self.index.parent, getattr(error, "strerror", None) or repr(error))

    def _drop_index(self) -> None:
        with suppress(OSError):
            self.index.unlink()


@functools.cache
def _warn_once(folder: Path, cause: str) -> None:
    warnings.warn(
        f"torchpd cannot keep its kernels in {folder} ({cause}), so each process compiles them "
        "again; NUMBA_CACHE_DIR names another folder",
        RuntimeWarning,
        stacklevel=2,
    )


@functools.cache
def _digest(path: Path) -> str:
    """Of a source file, and of the backends' modules that it imports."""
    source, backends = path.read_bytes(), Path(__file__).parents[1]
    imports = [node for node in ast.parse(source).body if isinstance(node, ast.ImportFrom)]
    names = {f"{node.module}.{alias.name}" for node in imports for alias in node.names}
    names |= {str(node.module) for node in imports}
    inside = (name.split(".")[2:] for name in names if name.startswith("torchpd._backends."))
    files = sorted(backends.joinpath(*parts).with_suffix(".py") for parts in inside)
    digests = "".join(_digest(file) for file in files if file.is_file())
    return hashlib.sha256(source + digests.encode()).hexdigest()
