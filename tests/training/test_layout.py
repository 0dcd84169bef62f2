"""Imports point one way, and only the command knows its flags."""

import re
from pathlib import Path

import pytest

from torchpd import training

ORDER = ["_io", "_tasks", "_data", "_fit", "_restore", "_cli"]
OF_OTHER_PROGRAMS = {"--raw", "--upgrade"}


def source_of(package):
    paths = list((Path(training.__file__).parent / package).glob("*.py"))
    assert paths
    return "".join(path.read_text() for path in paths)


@pytest.mark.parametrize("package", ORDER[:-1])
def test_a_package_imports_no_later_one_and_names_no_flag(package):
    source = source_of(package)
    imported = set(re.findall(r"torchpd\.training\.(_\w+)", source))
    assert not imported & set(ORDER[ORDER.index(package) + 1 :])
    assert set(re.findall(r"--[a-z]+", source)) <= OF_OTHER_PROGRAMS
