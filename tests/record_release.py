"""Records what a release stores, and what that gives, for `test_released.py`.

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/record_release.py tests/fixtures/formatN

It uses public names only, and of those only what the release with format N had.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import torch
from torch import nn

import torchpd.functions as fn
import torchpd.operators as op
from torchpd import Problem, methods, solve
from torchpd.consensus import Network
from torchpd.layers import (
    ConsensusLayer,
    GAFBALayer,
    LearnedTV,
    PAPCLayer,
    QPLayer,
    TVLayer,
    TVProx,
    UnrolledLayer,
)

METHODS = [
    "auto",
    "gafba",
    "fast-gafba",
    "extended-gafba",
    "gcp-ppa",
    "gafba1",
    "afba",
    "pdhg",
    "condat-vu",
    "papc",
    "linearised-alm",
    "primal-pdhg",
    "accelerated-pdhg",
    "dp-alm",
    "rp-alm",
    "lp-alm",
    "proximal-alm",
]
TASKS = ("denoise", "deblur", "inpaint", "superres", "mri", "ct")
RUNS = {
    1: {task: f"--task {task}" + " --filter-size 3" * (task != "denoise") for task in TASKS},
    4: {
        "denoise": "--task denoise",
        "ct": "--task ct --filter-size 3",
        "staged": "--task deblur --stages 2",
        "any": "--task any --stages 2 --views 2",
        "camera": "--task camera --stages 1 --channels 1",
    },
}


def noise(*shape, seed=0, dtype=torch.float32):
    """Values in [0, 1) that no generator's version decides."""
    index = torch.arange(torch.Size(shape).numel(), dtype=torch.float64) + 101 * seed + 1
    values = (index.square() * 0.6180339887).frac().reshape(shape)
    return (values + 1j * values.flip(-1) if dtype.is_complex else values).to(dtype)


def image(channels=1):
    return 0.1 + 0.8 * noise(2, channels, 8, 8)


def operator(task):
    return {
        "denoise": lambda: None,
        "deblur": lambda: op.Convolution(noise(3, 3) / 2),
        "reflect": lambda: op.Convolution(noise(3, 3) / 4, "reflect"),
        "inpaint": lambda: op.Mask(noise(8, 8) > 0.4),
        "superres": lambda: op.Downsample(2),
        "mri": lambda: op.MRI(noise(8) > 0.3),
        "coils": lambda: op.MRI(noise(8) > 0.3, noise(2, 8, 8, dtype=torch.complex64)),
        "ct": lambda: op.Radon(8, 5),
    }[task]()


def on_task(task, channels=1, **options):
    def call(layer):
        A, x = operator(task), image(channels)
        return layer(x if A is None else A(x), A, **options)

    return call


def on_problem(method):
    A, b = noise(3, 5) - 0.4, noise(2, 3, seed=1)
    problem = Problem(g=fn.ElasticNet(0.3, 1.0), h=fn.Equals(b), K=A)
    if method in ("papc", "linearised-alm"):
        problem = Problem(f=fn.Linear(A[0]), h=fn.SquaredL2(b), K=A)
    return lambda layer: layer(problem, torch.zeros(2, 5))


def on_run(name):
    """The call of a model that the run `name` trained."""
    return on_task({"staged": "deblur", "any": "mri", "camera": "denoise"}.get(name, name))


def on_nodes(layer):
    return layer(Problem(f=fn.SquaredL2(noise(3, 4), 2.0), g=fn.L1(0.1)), torch.zeros(3, 4))


def layers(version):
    """Each name's way to build a layer, and to call it."""
    cases = {}
    for method in METHODS:
        cases[f"method {method}"] = (
            lambda method=method: UnrolledLayer(6, method, per_iteration=True),
            on_problem(method),
        )
    metric = methods.PAPC(methods.Metric(diagonal=1 + noise(5)))
    cases["metric"] = lambda: UnrolledLayer(6, metric), on_problem("papc")
    cases["gafba layer"] = lambda: GAFBALayer(6, balance=3.0), on_problem("gafba")
    cases["papc layer"] = lambda: PAPCLayer(6), on_problem("papc")
    cases["to a tolerance"] = lambda: GAFBALayer(6, tol=1e-6), on_problem("gafba")
    for method in ("pg-extra", "pdhg"):
        cases[f"consensus {method}"] = (
            lambda method=method: ConsensusLayer(Network.ring(3), 6, method),
            on_nodes,
        )
    for task in (*TASKS, "reflect", "coils"):
        for data in ("l2", "l1", "poisson")[: 2 if task in ("mri", "coils") else 3]:
            cases[f"tv {task} {data}"] = (
                lambda data=data: TVLayer(6, data=data, per_iteration=True),
                on_task(task),
            )
        for size in (None, 3):
            for level in (None, 0.05):
                cases[f"learned {task} {size} {level}"] = (
                    lambda size=size: LearnedTV(4, width=1, filter_size=size),
                    on_task(task, noise=level),
                )
    variants = {
        "anisotropic": {"isotropic": False},
        "coupled": {"coupled": True},
        "huber": {"huber": 0.1},
        "bounds": {"bounds": (0.3, 0.7)},
        "map": {"weight": 0.1 + noise(8, 8) / 9},
        "pdhg": {"method": "pdhg"},
    }
    for name, options in variants.items():
        for task in ("denoise", "deblur"):
            cases[f"tv {name} {task}"] = lambda o=options: TVLayer(6, **o), on_task(task, 2)
    cases["prox"] = lambda: TVProx(1e-7), lambda layer: layer(image().double(), 0.05)
    cases["qp"] = QPLayer, lambda layer: layer(torch.eye(5), -noise(2, 5), noise(3, 5), 0.1, 0.6)
    return cases if version == 1 else cases | layers_of_format_4()


def layers_of_format_4():
    def staged(**options):
        return lambda: LearnedTV(4, width=1, stages=2, **options)

    cases = {}
    for task in (*TASKS, "coils"):
        for level in (None, 0.05):
            cases[f"staged {task} {level}"] = staged(), on_task(task, noise=level)
    for task in ("denoise", "deblur"):
        cases[f"staged colour {task}"] = staged(channels=3, views=3), on_task(task, 3)
        cases[f"staged without gates {task}"] = staged(gated=False), on_task(task)
        cases[f"tgv {task}"] = lambda: TVLayer(6, tgv=2.0), on_task(task)
    for channels in (1, 3):
        cases[f"blind {channels}"] = staged(channels=3, blind=True), on_task("denoise", channels)
    for name, build in {
        "tv in time": lambda: TVLayer(6, time_weight=0.2),
        "tv of a volume": lambda: TVLayer(6, spacing=(2, 1, 1)),
        "learned in time": lambda: LearnedTV(4, width=2, time=True),
        "learned volume": lambda: LearnedTV(4, width=2, dimensions=3, spacing=(2, 1, 1)),
    }.items():
        cases[name] = build, lambda layer: layer(noise(2, 1, 3, 8, 8))
    cases["relaxed"] = lambda: UnrolledLayer(6, methods.Relaxed("pdhg")), on_problem("pdhg")
    return cases


def terms(version):
    """Functions, operators and problems, which a pickled model may hold, and their calls."""
    x, c = image(), noise(8, 8, seed=2)
    operators = {task: operator(task) for task in (*TASKS[1:], "coils")} | {
        "parameter": op.Convolution(nn.Parameter(noise(3, 3))),
        "algebra": 2 * op.Wavelet("db2", 1).H @ op.Matrix(c) - op.Identity(),
        "sparse": op.Matrix(c.round().to_sparse()),
        "bank": op.FilterBank(noise(2, 1, 3, 3)),
        "second order": op.SymmetrisedGradient() @ op.Gradient(),
        "blocks": op.Row(op.FFT(), op.FFT()) @ op.Stack(op.Identity(), op.Mask(c)),
        "own": op.LinearMap(torch.fliplr, norm=1.0, shape=(1, 8, 8)),
    }
    functions = [fn.L1(c), fn.L2(), fn.LInf(), fn.L21(), fn.Huber(0.2), fn.ElasticNet()]
    functions += [fn.Nuclear(), fn.SquaredL2(c, 2.0, operator("deblur")), fn.Linear(c), fn.Zero()]
    functions += [fn.Poisson(c), fn.Logistic(), fn.Hinge(), fn.Box(0.2, c + 0.2), fn.Equals(c)]
    functions += [fn.Ball(), fn.Simplex(), fn.HalfSpace(c), fn.SecondOrderCone(), 2 * fn.L1()]
    functions += [fn.SemidefiniteCone(), fn.Shifted(fn.L1(), c)]
    if version == 4:
        operators["fan"] = op.Radon(8, 5, source_distance=20.0, detector_distance=10.0)
        operators["spacing"] = op.Gradient((2.0, 1.0))
        functions += [fn.KullbackLeibler(c + 0.1), fn.Entropy(), fn.LogSumExp()]
        functions += [fn.Restricted(fn.L1(), 0.1, 0.4)]
    cases = {f"operator {k}": (K, lambda K: K.adjoint(K(x))) for k, K in operators.items()}
    cases |= {f"function {type(f).__name__}": (f, lambda f: f.prox(x, 0.3)) for f in functions}
    smooth = fn.Quadratic(c @ c.T + torch.eye(8), -c[0]) + fn.Huber()
    cases["problem"] = (
        Problem(smooth, fn.Box(0), (fn.L1(0.1), None), (op.Matrix(c), op.Identity())),
        lambda problem: solve(problem, torch.zeros(1, 8).double()).x,
    )
    return cases


def record(folder):
    version = int(folder.name.removeprefix("format"))
    torch.manual_seed(0)
    stored, outputs = {}, {}
    for name, (build, call) in layers(version).items():
        stored[name] = layer = build()
        for parameter in layer.parameters():
            parameter.data += 0.3 * torch.randn_like(parameter)
        outputs[name] = call(layer)
    states = {name: layer.state_dict() for name, layer in stored.items()}
    order = {name: [k for k, _ in layer.named_parameters()] for name, layer in stored.items()}
    for name, (term, call) in terms(version).items():
        stored[name], outputs[name] = term, call(term)
    stored["result"] = solve(Problem(g=fn.SquaredL2(noise(1, 3))), torch.zeros(1, 3), history=True)
    for name in ("denoise-gray", "denoise-color"):
        channels = 3 if "color" in name else 1
        for task in ("denoise", "deblur"):
            outputs[f"{name} {task}"] = on_task(task, channels)(LearnedTV.pretrained(name))
    for task, flags in RUNS[version].items():
        with tempfile.TemporaryDirectory() as run:
            flags += " --steps 3 --width 1 --patch 16 --iterations 3 --holdout 0"
            command = [sys.executable, "-P", "-m", "torchpd.training", "train", "--out", run]
            subprocess.run([*command, *flags.split()], check=True)
            (folder / f"{task}.pt").write_bytes(Path(run, "checkpoint.pt").read_bytes())
        outputs[f"run {task}"] = on_run(task)(LearnedTV.load(folder / f"{task}.pt"))
    stored["learned deblur 3 None"].save(folder / "saved.pt")
    torch.save(stored, folder / "pickles.pt")
    torch.save({"states": states, "order": order}, folder / "states.pt")
    torch.save({name: x.detach().clone() for name, x in outputs.items()}, folder / "outputs.pt")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
