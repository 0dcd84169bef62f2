"""Every public name is documented, with an entry for each argument, and its examples run."""

import doctest
import importlib
import inspect
import pkgutil
import re
import warnings

import pytest
import torch

import torchpd

PACKAGES = [torchpd] + [
    importlib.import_module(f"torchpd.{module.name}")
    for module in pkgutil.iter_modules(torchpd.__path__)
    if not module.name.startswith("_")
]
NAMES = {name: getattr(package, name) for package in PACKAGES for name in package.__all__}
NAMES["CvxpySolver"] = torchpd.layers.CvxpySolver  # not in `__all__`, since it needs an extra
PUBLIC = {name: value for name, value in NAMES.items() if callable(value)}


def is_ours(value):
    return (getattr(value, "__module__", None) or "").startswith("torchpd")


def arguments(function):
    names = inspect.signature(function).parameters
    return {name for name in names if name not in ("self", "cls") and not name.startswith("_")}


def entries(docstring):
    sections = re.findall(r"^Args:\n((?:    .*\n?)+)", inspect.cleandoc(docstring or ""), re.M)
    return set(re.findall(r"^    \*{0,2}(\w+): ", "".join(sections), re.M))


def members(cls):
    """The public methods and properties that this package gives `cls`, each with its docstring.

    An override may rely on the docstring of the method that it overrides.
    """
    for owner in filter(is_ours, cls.__mro__):
        for name, member in vars(owner).items():
            if name.startswith("_"):
                continue
            if hasattr(torch.nn.Module, name) and name != "forward":
                continue  # it keeps the meaning that it has in PyTorch
            if inspect.isroutine(member) or isinstance(member, property):
                versions = [vars(base)[name] for base in cls.__mro__ if name in vars(base)]
                docstrings = [version.__doc__ or "" for version in versions]
                yield name, max(docstrings, key=lambda text: (len(entries(text)), bool(text)))


def faults(name, value):
    if not value.__doc__:
        yield f"{name} has no docstring"
    is_class = inspect.isclass(value)
    if not is_class or is_ours(value.__init__) or hasattr(value, "_asdict"):
        for argument in arguments(value) ^ entries(value.__doc__):
            yield f"{name}: {argument} is in only one of the signature and Args"
    for member, docstring in dict(members(value)).items() if is_class else ():
        method = getattr(value, member)
        if not docstring:
            yield f"{name}.{member} has no docstring"
        # Entries are counted, since an override may rename an argument that is passed by position.
        elif callable(method) and len(arguments(method)) > len(entries(docstring)):
            yield f"{name}.{member} lacks {sorted(arguments(method) - entries(docstring))}"


def test_every_public_name_and_argument_is_documented():
    found = [fault for name, value in PUBLIC.items() for fault in faults(name, value)]
    assert not found, "\n".join(found)


def test_a_missing_or_stale_entry_is_found():
    def function(present, missing):
        """A function.

        Args:
            present: It is documented.
            stale: It is gone.
        """

    assert sorted(fault.split()[1] for fault in faults("f", function)) == ["missing", "stale"]


def examples(name, value):
    """An example may use `torch`, `warnings` and any public name without importing it."""
    docstrings = [value.__doc__ or ""]
    if inspect.isclass(value):
        docstrings += dict(members(value)).values()
    text = "\n\n".join(map(inspect.cleandoc, docstrings))
    known = {"torch": torch, "warnings": warnings, **NAMES}
    return doctest.DocTestParser().get_doctest(text, known, name, None, None)


@pytest.mark.parametrize("name", [name for name in PUBLIC if examples(name, PUBLIC[name]).examples])
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    assert doctest.DocTestRunner().run(examples(name, PUBLIC[name])).failed == 0
