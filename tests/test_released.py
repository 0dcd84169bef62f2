"""What commit bb0fd99 stored still opens, and gives the output that it gave."""

import copy
import functools
import pickle
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch
from record_release import TASKS, layers, on_task, terms
from support import close

from torchpd import Status
from torchpd.layers import LearnedTV

FOLDER = Path(__file__).parent / "fixtures" / "format1"
LAYERS = layers()


@functools.cache
def stored(name):
    with torch.sparse.check_sparse_tensor_invariants():
        return torch.load(FOLDER / f"{name}.pt", weights_only=name != "pickles")


def assert_unchanged(output, name):
    close(output, stored("outputs")[name], 1e-4)


@pytest.mark.parametrize("name", LAYERS)
def test_pickled_layer(name):
    layer, call = stored("pickles")[name], LAYERS[name][1]
    assert_unchanged(call(layer), name)
    assert_unchanged(call(pickle.loads(pickle.dumps(copy.deepcopy(layer)))), name)


@pytest.mark.parametrize("name", LAYERS)
def test_state_dict(name):
    (build, call), state = LAYERS[name], stored("states")["states"][name]
    layer, again = build(), build()
    layer.load_state_dict(state)
    assert_unchanged(call(layer), name)
    assert list(layer.state_dict()) == list(state)
    assert [key for key, _ in layer.named_parameters()] == stored("states")["order"][name]
    again.load_state_dict(dict(layer.state_dict()))
    assert_unchanged(call(again), name)


@pytest.mark.parametrize("name", terms())
def test_pickled_function_operator_or_problem(name):
    assert_unchanged(terms()[name][1](stored("pickles")[name]), name)


def test_pickled_result():
    result = stored("pickles")["result"]
    assert result.status == Status.CONVERGED and result.history.residuals[-1] == result.residual


@pytest.mark.parametrize("task", TASKS)
def test_run(task, tmp_path):
    model = LearnedTV.load(FOLDER / f"{task}.pt")
    model.save(tmp_path / "again.pt")
    for opened in (model, LearnedTV.load(tmp_path / "again.pt")):
        assert_unchanged(on_task(task)(opened), f"run {task}")


def test_saved_model():
    name = "learned deblur 3 None"
    assert_unchanged(LAYERS[name][1](LearnedTV.load(FOLDER / "saved.pt")), name)


@pytest.mark.parametrize("task", ["denoise", "deblur"])
@pytest.mark.parametrize(("name", "channels"), [("denoise-gray", 1), ("denoise-color", 3)])
def test_shipped_model(name, channels, task):
    with nullcontext() if task == "denoise" else pytest.warns(UserWarning, match="restore-"):
        found = on_task(task, channels)(LearnedTV.pretrained(name))
    assert_unchanged(found, f"{name} {task}")
