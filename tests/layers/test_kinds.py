"""The kinds of model behind `LearnedTV`, and its settings."""

import pickle

import numpy as np
import pytest
import torch
from support import close
from torch import nn

from torchpd.layers import LearnedTV, TVLayer
from torchpd.layers.learned.kinds import KINDS
from torchpd.layers.learned.kinds._one_prediction import OnePrediction
from torchpd.training import train


class OneWeight(OnePrediction):
    """A new kind: TV whose one weight is a learned multiple of the noise."""

    @staticmethod
    def claims(settings):
        return settings.width == 99

    def modules(self, backend, backward):
        return {"solver": TVLayer(self.settings.iterations, None), "network": nn.Conv2d(1, 1, 1)}

    def weights(self, given, noise):
        factor = self.model.network(torch.ones_like(given.start[..., :1, :1])).exp()
        return (factor * self.level(given, noise)[:, None, None, None])[:, :, None]


def test_a_new_kind_is_one_class_and_one_line(tmp_path):
    KINDS.insert(0, OneWeight)
    try:
        model, y = LearnedTV(10, width=99), 0.5 + 0.1 * torch.randn(2, 1, 16, 16)
        weight = model.weights(y, noise=0.1).flatten()[0].item()
        close(model(y, noise=0.1), TVLayer(10, weight)(y), 1e-5)
        train([torch.full((1, 16, 16), 0.5)], model, noise=0.1, steps=10, out=tmp_path)
        assert model.weights(y, noise=0.1).flatten()[0] > weight
        assert torch.equal(LearnedTV.load(tmp_path / "checkpoint.pt")(y), model(y))
    finally:
        KINDS.remove(OneWeight)


def test_a_changed_setting_is_saved(tmp_path):
    model, y = LearnedTV(2, width=2, stages=1, views=4), torch.rand(1, 1, 8, 8)
    before = model(y)
    model.views, model.smoothing = 1, 0.5
    model.save(tmp_path / "model.pt")
    for opened in (LearnedTV.load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(model))):
        assert (opened.views, opened.smoothing) == (1, 0.5)
        assert torch.equal(opened(y), model(y)) and not torch.equal(opened(y), before)


def test_a_filter_size_from_numpy_is_saved(tmp_path):
    LearnedTV(2, width=2, filter_size=np.int64(3)).save(tmp_path / "model.pt")
    assert LearnedTV.load(tmp_path / "model.pt").settings["filter_size"] == 3


@pytest.mark.parametrize(("stages", "views"), [(1, 9), (1, 0), (None, 2)])
def test_a_bad_change_is_refused(stages, views):
    model = LearnedTV(2, width=2, stages=stages)
    with pytest.raises(ValueError, match="views"):
        model.views = views
    assert model.views == 1
