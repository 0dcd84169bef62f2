"""Training on a user's own data: any format, pairs, fine-tuning, more steps, and datasets."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from pictures import CLEAN, fails, noisy, quantised, run, save, stack
from PIL import Image
from torch.utils.data import DataLoader, IterableDataset, TensorDataset
from torchvision.datasets import ImageFolder
from torchvision.transforms import v2

from torchpd.layers import LearnedTV
from torchpd.operators import Convolution
from torchpd.training import psnr, train
from torchpd.training._data import pairs as _pairs
from torchpd.training._fit import trainer as _trainer
from torchpd.training._io.folders import Reading
from torchpd.training._options import default_options

SMALL = "--patch 16 --batch-size 2 --width 4 --iterations 3 --backend eager"
IMAGES = torch.tensor(stack(6)).float()[:, None]


def add(name, array):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    save(name, array)


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def stored(folder):
    return torch.load(Path(folder, "checkpoint.pt"))


def flat(model):
    return torch.cat([p.detach().flatten() for p in model.parameters()])


def small():
    torch.manual_seed(0)
    return LearnedTV(3, width=4, backend="eager")


@pytest.fixture
def batches(monkeypatch):
    """What each step of training draws."""
    seen, loss = [], _trainer.Trainer.loss

    def recorded(self, step):
        seen.append(self.data.batch(4, step, torch.Generator().manual_seed(step)))
        return loss(self, step)

    monkeypatch.setattr(_trainer.Trainer, "loss", recorded)
    return seen


def test_training_images_count_the_same_in_any_format_and_units(capsys):
    levels = quantised(stack(2))
    levels[:, 0, :2] = 0, 255
    found = []
    for suffix, dtype, low, high in [
        ("png", "u1", 0, 255),
        ("tif", "f4", 0, 255),
        ("tif", "u2", 0, 4095),
        ("dcm", "i2", -1000, 3000),
        ("nii", "f4", 0, 1e-5),
    ]:
        for name, image in zip("ab", low + levels / 255 * (high - low), strict=True):
            add(f"{suffix}{dtype}/{name}.{suffix}", image.astype(dtype))
        run(capsys, f"train --data {suffix}{dtype} --steps 2 --out run --overwrite {SMALL}")
        found.append(metrics("run")["model"]["psnr"])
    assert np.ptp(found) < 0.05


@pytest.mark.parametrize(
    ("clean", "measured", "flags"),
    [
        ("d/clean/{}.png", "d/noisy/{}.png", "--data d"),
        ("d/{}_mean.png", "d/{}_real.png", "--data d"),
        ("d/{}.png", "d/{}-noisy.png", "--data d"),
        ("d/{}.png", "e/{}.tif", "--data d --measured e"),
    ],
)
def test_pairs_train_on_the_measured_images(clean, measured, flags, batches, capsys):
    for name, image in zip("abc", stack(3), strict=True):
        add(clean.format(name), quantised(image))
        add(measured.format(name), quantised(image) + 20)
    add(measured.format("lonely"), quantised(CLEAN))
    said = run(capsys, f"train {flags} --steps 2 --noise 9 {SMALL}")
    assert "2 pairs" in said and "lonely" in said and "--noise has no effect" in said
    assert all(torch.allclose(b.y - b.truth, torch.tensor(20 / 255), atol=1e-3) for b in batches)
    expected = pytest.approx(20 * np.log10(255 / 20), abs=0.05)
    assert len(batches) == 2 and metrics("runs/denoise")["input"]["psnr"] == expected
    scores = run(capsys, f"eval {flags} --checkpoint runs/denoise --json")
    assert json.JSONDecoder().raw_decode(scores)[0]["input"]["psnr"] == expected


@pytest.mark.parametrize(
    ("names", "count"),
    [
        ("clean/low_1=noisy/low_1 clean/high_1=noisy/high_1", 2),
        ("gt/a_mean=noisy/a_real gt/b=noisy/b_noisy", 2),
        ("hr/0001=lr/0001x2 hr/0002=lr/0002x2", 2),
        ("high_tide=low_tide a=b c=d", 0),
    ],
)
def test_partners_are_found_by_name(names, count):
    for level, pair in enumerate(names.split()):
        for name in pair.split("="):
            add(f"d/{name}.png", np.full((4, 4), level, "u1"))
    pairs = _pairs.pairs_in(replace(default_options("denoise"), data="d"), Reading()) or {}
    assert len(pairs) == count and all(torch.equal(*pair) for pair in pairs.values())


def test_the_sides_of_a_pair_are_not_mixed_up(batches):
    clean, y = IMAGES[0], torch.tensor(noisy(stack(1), 0.1)).float()
    train([{"clean": clean, "noisy": y}], small(), steps=1, batch_size=1)
    assert batches[0].truth.diff().std() < 0.7 * batches[0].y.diff().std()
    with pytest.warns(UserWarning, match="other order"):
        train([(clean, y)], small(), steps=1, batch_size=1)
    with pytest.raises(ValueError, match="the images x, y"):
        train([{"x": clean, "y": y}], steps=1)


def test_pairs_of_two_sizes_need_their_factor(batches, capsys):
    for name, image in zip("ab", stack(2), strict=True):
        add(f"d/hr/{name}.npy", image)
        add(f"d/lr/{name}.npy", image.reshape(12, 2, 16, 2).mean((1, 3)))
    line = fails(capsys, "train --data d")
    assert "(12, 16) as measured and (24, 32) clean" in line and "--factor" in line
    run(capsys, f"train --data d --factor 2 --steps 1 {SMALL}")
    assert torch.allclose(torch.nn.AvgPool2d(2)(batches[0].truth), batches[0].y, atol=1e-3)


def test_fine_tuning_starts_from_the_model_and_keeps_its_task(capsys):
    add("a.png", quantised(CLEAN))
    data = "--data a.png --patch 16 --batch-size 2 --steps 1"
    run(capsys, f"train {data} --init denoise-gray --out tuned")
    change = flat(LearnedTV.load("tuned/checkpoint.pt")) - flat(
        LearnedTV.pretrained("denoise-gray")
    )
    assert 0 < change.abs().max() < 1e-3
    assert "fine-tuning keeps" in fails(capsys, f"train {data} --init tuned --width 5")
    assert "denoise-gray" in fails(capsys, f"train {data} --init denoise-grey")
    run(capsys, f"train {data} --factor 4 --width 4 --iterations 2 --out first")
    run(capsys, f"train {data} --init first --out second")
    assert [stored("second")["run"][name] for name in ("task", "factor")] == ["superres", 4]


def test_more_steps_extend_a_finished_run(capsys):
    add("a.png", quantised(CLEAN))
    run(capsys, f"train --data a.png --steps 3 --out run {SMALL}")
    before = stored("run")
    run(capsys, "train --resume --out run --steps 6")
    after = stored("run")
    assert torch.equal(after["losses"][:3], before["losses"]) and metrics("run")["steps"] == 6
    assert any(not torch.equal(after["model"][name], old) for name, old in before["model"].items())
    assert "--seed" in fails(capsys, "train --resume --out run --steps 9 --seed 1")


def test_a_dataset_of_pairs_teaches_the_model():
    y = torch.tensor(noisy(stack(6), 0.1)).float()[:, None]
    before = psnr((model := small())(y), IMAGES).mean()
    assert train(TensorDataset(y, IMAGES), model, steps=40, batch_size=2, lr=0.05) is model
    assert psnr(model(y), IMAGES).mean() > before + 0.3


class Stream(IterableDataset):
    def __iter__(self):
        return (image + 0.1 * torch.rand(()) for image in IMAGES)


def image_folder():
    for name, image in zip(("cat/a", "cat/b", "dog/a"), stack(3), strict=True):
        add(f"pets/{name}.png", quantised(image))
    return ImageFolder("pets", v2.Compose([v2.RandomResizedCrop(16), v2.Grayscale()]))


@pytest.mark.parametrize("make", [image_folder, Stream])
def test_a_dataset_with_random_transforms_resumes_exactly(make, monkeypatch):
    options = {"steps": 5, "batch_size": 2, "patch": 12}
    whole, loss = train(make(), small(), **options), _trainer.Trainer.loss
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("torchpd.training._fit.train.CHECKPOINT_EVERY", 1)
        patch.setattr(_trainer.Trainer, "loss", lambda self, n: loss(self, n) + 0 / (n != 3))
        train(make(), small(), out="run", **options)
    with pytest.raises(FileExistsError, match="resume=True"):
        train(make(), out="run", **options)
    model, state = small(), torch.manual_seed(7).get_state()
    assert torch.equal(flat(train(make(), model, out="run", resume=True, **options)), flat(whole))
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    "item",
    [
        lambda x: x,
        lambda x: (quantised(x), 7),
        lambda x: Image.fromarray(quantised(x, 65535, "u2")),
        lambda x: {"image": torch.tensor(x)[None], "label": "cat"},
        lambda x: quantised(np.stack([x] * 3, 2)),
    ],
)
def test_every_kind_of_item_gives_its_image(item, batches):
    train([item(CLEAN[:8, :8])], small(), steps=1, batch_size=1)
    expected = torch.tensor(CLEAN[:8, :8]).float().flatten().sort().values
    assert torch.allclose(batches[0].truth[0].flatten().sort().values, expected, atol=0.003)


def test_a_run_in_python_extends_with_the_options_that_it_began_with(batches):
    blur = Convolution(torch.ones(3, 3) / 9)
    train(IMAGES, small(), operator=blur, steps=1, batch_size=2, patch=9, seed=3, out="run")
    train(IMAGES, small(), operator=blur, steps=2, out="run", resume=True)
    assert [batch.truth.shape for batch in batches] == [(4, 1, 9, 9)] * 2
    assert [stored("run")["run"][name] for name in ("steps", "batch_size", "seed")] == [2, 2, 3]
    assert train(IMAGES, "run", steps=1, batch_size=1).settings == small().settings


def test_a_small_image_shrinks_the_patches_of_its_batch(batches):
    train([IMAGES[0], IMAGES[1, :, :10]], small(), steps=1, batch_size=2)
    assert batches[0].truth.shape == (4, 1, 10, 10)


@pytest.mark.parametrize("paired", [False, True])
def test_training_with_an_operator(paired, capsys):
    blur = Convolution(torch.ones(3, 3) / 9)
    dataset = TensorDataset(blur(IMAGES), IMAGES) if paired else IMAGES
    model = train(dataset, small(), operator=blur, steps=2, batch_size=2, out="run")
    assert not torch.equal(flat(model), flat(small()))
    assert torch.equal(flat(LearnedTV.load("run/checkpoint.pt")), flat(model))
    assert "--task" in fails(capsys, "reconstruct a.png --checkpoint run")
    assert "began in Python" in fails(capsys, "train --resume --out run")


@pytest.mark.parametrize(
    ("dataset", "options", "message"),
    [
        ([], {}, "empty"),
        ("photos/", {}, "Dataset"),
        (DataLoader(IMAGES), {}, "DataLoader"),
        (["a.png"], {}, "got a str"),
        (IMAGES, {"noise": 25}, "25 / 255"),
        (IMAGES, {"paired": True}, "measured, clean"),
        (IMAGES, {"resume": True}, "out"),
        (IMAGES, {"model": torch.nn.Identity()}, "LearnedTV"),
        (IMAGES * torch.nan, {}, "NaN"),
        (255 * IMAGES, {}, r"\[0, 1\]"),
        (TensorDataset(IMAGES, IMAGES), {"noise": 0.1}, "does not apply"),
        (TensorDataset(IMAGES, IMAGES.long()), {}, "paired=False"),
    ],
)
def test_bad_arguments_are_named(dataset, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        train(dataset, steps=1, **options)
