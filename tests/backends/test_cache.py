"""The kernels' cache on disk may be damaged or full."""

import errno
import importlib.util
import sys
from unittest.mock import Mock

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

SOURCE = """
from torchpd._backends.cpu import simd

@simd.kernel
def scaled(x):
    return FACTOR * x

FACTOR = {}
"""


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Gives the kernel as a new process would find it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("sys.dont_write_bytecode", True)

    def imported(factor):
        monkeypatch.setattr("torchpd._backends.cpu.cache._digest", lambda _: factor)
        (path := tmp_path / "scaling.py").write_text(SOURCE.format(factor))
        spec = importlib.util.spec_from_file_location("scaling", path)
        monkeypatch.setitem(sys.modules, "scaling", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        return module.scaled

    return imported


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda data: data[: len(data) // 2], lambda data: bytes(len(data))],
    ids=["emptied", "cut", "zeroed"],
)
def test_a_damaged_file_is_rebuilt(suffix, damage, fresh, tmp_path):
    assert fresh(2)(5) == 10
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    for hits in (0, 1):
        kernel = fresh(2)
        assert kernel(5) == 10 and kernel.stats.cache_hits.total() == hits


@pytest.mark.parametrize("write", ["_save_index", "_save_data"])
def test_a_full_disk_gives_one_warning_and_leaves_no_older_kernel(write, fresh, monkeypatch):
    assert fresh(2)(5) == 10
    full = Mock(side_effect=OSError(errno.ENOSPC, "No space left on device"))
    with monkeypatch.context() as patch, pytest.warns(RuntimeWarning, match="No space") as seen:
        patch.setattr(IndexDataCacheFile, write, full)
        kernel = fresh(3)
        assert (kernel(5), kernel(0.5)) == (15, 1.5)
    assert len(seen) == 1
    assert fresh(3)(5) == 15
