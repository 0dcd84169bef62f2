"""What the releases stored still opens, and gives the output that it gave.

Commit bb0fd99 wrote format 1, and commit e080bf4 format 4.
"""

import copy
import functools
import pickle
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch
from record_release import RUNS, layers, noise, on_run, on_task, terms
from support import close

from torchpd import Status
from torchpd.layers import LearnedTV

FIXTURES = Path(__file__).parent / "fixtures"
LAYERS = {version: layers(version) for version in RUNS}
TERMS = {version: terms(version) for version in RUNS}


def each(cases):
    pairs = [(version, name) for version in cases for name in cases[version]]
    return pytest.mark.parametrize(("version", "name"), pairs)


@functools.cache
def stored(version, name):
    with torch.sparse.check_sparse_tensor_invariants():
        path = FIXTURES / f"format{version}" / f"{name}.pt"
        return torch.load(path, weights_only=name != "pickles")


def assert_unchanged(output, version, name):
    close(output, stored(version, "outputs")[name], 1e-4)


@each(LAYERS)
def test_pickled_layer(version, name):
    layer, call = stored(version, "pickles")[name], LAYERS[version][name][1]
    assert_unchanged(call(layer), version, name)
    assert_unchanged(call(pickle.loads(pickle.dumps(copy.deepcopy(layer)))), version, name)


@each(LAYERS)
def test_state_dict(version, name):
    (build, call), states = LAYERS[version][name], stored(version, "states")
    layer, again = build(), build()
    layer.load_state_dict(states["states"][name])
    assert_unchanged(call(layer), version, name)
    assert list(layer.state_dict()) == list(states["states"][name])
    assert [key for key, _ in layer.named_parameters()] == states["order"][name]
    again.load_state_dict(dict(layer.state_dict()))
    assert_unchanged(call(again), version, name)


@each(TERMS)
def test_pickled_function_operator_or_problem(version, name):
    assert_unchanged(TERMS[version][name][1](stored(version, "pickles")[name]), version, name)


@pytest.mark.parametrize("version", RUNS)
def test_pickled_result(version):
    result = stored(version, "pickles")["result"]
    assert result.status == Status.CONVERGED and result.history.iterations[-1] == result.iterations
    close(result.x, noise(1, 3), 1e-6)
    if version == 1:  # format 4 measured the residual again, after rounding `x` to float32
        assert result.history.residuals[-1] == result.residual


@each(RUNS)
def test_run(version, name, tmp_path):
    model = LearnedTV.load(FIXTURES / f"format{version}" / f"{name}.pt")
    model.save(tmp_path / "again.pt")
    for opened in (model, LearnedTV.load(tmp_path / "again.pt")):
        assert_unchanged(on_run(name)(opened), version, f"run {name}")


@pytest.mark.parametrize("version", RUNS)
def test_saved_model(version):
    name, model = "learned deblur 3 None", LearnedTV.load(FIXTURES / f"format{version}/saved.pt")
    assert_unchanged(LAYERS[version][name][1](model), version, name)


@pytest.mark.parametrize("version", RUNS)
@pytest.mark.parametrize("task", ["denoise", "deblur"])
@pytest.mark.parametrize(("name", "channels"), [("denoise-gray", 1), ("denoise-color", 3)])
def test_shipped_model(version, name, channels, task):
    with nullcontext() if task == "denoise" else pytest.warns(UserWarning, match="restore-"):
        found = on_task(task, channels)(LearnedTV.pretrained(name))
    assert_unchanged(found, version, f"{name} {task}")
