"""TV denoising and deblurring beside deepinv and scikit-image, in float32.

python benchmarks/tv_speed.py [unrolled] [scaling] [memory] [prox] [deblur]
"""

import functools
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import deepinv
import skimage.data
import torch
from measure import memory, seconds
from skimage.restoration import denoise_tv_chambolle
from torch import Tensor

from torchpd.layers import TVLayer, TVProx
from torchpd.operators import Convolution

SHAPES = [(8, 1, 128, 128), (1, 1, 481, 321)]
Denoiser = Callable[[Tensor], Tensor]


def peer(y: Tensor, iterations: int = 50, weight: float = 0.1) -> Tensor:
    # A new object each time, since it would start from its last result.
    return deepinv.models.TVDenoiser(n_it_max=iterations, crit=0)(y, weight)


def forward(denoiser: Denoiser, y: Tensor) -> None:
    with torch.no_grad():
        denoiser(y)


def train_step(denoiser: Denoiser, y: Tensor) -> None:
    denoiser(y.detach().requires_grad_()).square().mean().backward()


def unrolled() -> None:
    denoisers: dict[str, Denoiser] = {"deepinv": peer}
    denoisers |= {name: TVLayer(50, backend=name) for name in ("fused", "compile", "eager")}
    for shape in SHAPES:
        y = torch.rand(shape)
        for mode in (forward, train_step):
            times = seconds({k: functools.partial(mode, d, y) for k, d in denoisers.items()})
            cells = (
                f"{name} {t / y.numel() / 50 * 1e9:.2f} ns ({times['deepinv'] / t:.1f}×)"
                for name, t in times.items()
            )
            print(shape, mode.__name__, *cells, sep=" | ", flush=True)


def scaling() -> None:
    layer, larger = TVLayer(50), [(80, 1, 128, 128), (8, 1, 405, 405), (1, 1, 1521, 1015)]
    images = {str(shape): torch.rand(shape) for shape in SHAPES + larger}
    for mode in (forward, train_step):
        times = seconds({name: functools.partial(mode, layer, y) for name, y in images.items()})
        cells = (f"{k} {t / images[k].numel() / 50 * 1e9:.2f} ns" for k, t in times.items())
        print("fused", mode.__name__, *cells, sep=" | ", flush=True)


def added_megabytes(name: str, iterations: int) -> float:
    denoiser = TVLayer(iterations) if name == "fused" else lambda y: peer(y, iterations)
    train_step(denoiser, torch.rand(1, 1, 16, 16))
    y, before = torch.rand(SHAPES[0]), memory("VmRSS")
    train_step(denoiser, y)
    return memory("VmHWM") - before


def peak_memory() -> None:
    for case in (("fused", 50), ("fused", 500), ("deepinv", 50)):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            print(*case, f"{pool.submit(added_megabytes, *case).result():.0f} MB", sep=" | ")


def prox() -> None:
    """The time to an RMS error of 1e-4, with each given the fewest iterations that reach it."""
    x = torch.tensor(skimage.data.camera()[::2, ::2] / 255).float()[None, None]
    y = x + 25 / 255 * torch.randn(x.shape)
    exact = TVProx(1e-8, 100_000)(y.double(), 0.075)
    solvers: dict[str, Callable[[int], Any]] = {
        "deepinv": lambda count: peer(y, count, 0.075),
        "scikit-image": lambda count: denoise_tv_chambolle(y[0, 0].numpy(), 0.075, 0, count),
        "TVProx": lambda count: TVProx(0, count).solve(y, 0.075).x,
    }

    def error(x: Any) -> float:
        return (torch.as_tensor(x) - exact).square().mean().sqrt().item()

    runs = {"TVProx(tol=1e-4)": lambda: TVProx(1e-4)(y, 0.075)}
    for name, solver in solvers.items():
        low, high = 0, 64
        while error(solver(high)) > 1e-4:
            low, high = high, 2 * high
        while high - low > high / 25:
            middle = (low + high) // 2
            low, high = (middle, high) if error(solver(middle)) > 1e-4 else (low, middle)
        runs[f"{name}, {high} iterations"] = functools.partial(solver, high)
    times = seconds(runs, 3)
    slowest = next(t for name, t in times.items() if "deepinv" in name)
    for name, t in times.items():
        print(
            name,
            f"{t * 1e3:.1f} ms",
            f"{slowest / t:.1f}×",
            f"error {error(runs[name]()):.1e}",
            sep=" | ",
        )


def deblur(iterations: int = 20) -> None:
    """A training step on one problem: PDHG with the exact data prox, and TV through its dual."""
    x, kernel = torch.rand(SHAPES[0]), torch.rand(15, 15)
    kernel /= kernel.sum()
    blur, physics = Convolution(kernel), deepinv.physics.BlurFFT(x.shape[1:], kernel[None, None])
    y, tv = blur(x), deepinv.models.TVDenoiser

    def start(y: Tensor, physics: Any) -> Any:
        x0 = physics.A_adjoint(y)
        return {"est": (x0, x0, torch.zeros_like(tv.nabla(x0)))}

    shared = {"data_fidelity": deepinv.optim.L2(), "lambda_reg": 0.01, "max_iter": iterations}
    shared |= {"unfold": True, "trainable_params": ["lambda", "stepsize", "stepsize_dual"]}
    direct = deepinv.optim.PDCP(
        tv.nabla,
        tv.nabla_adjoint,
        prior=deepinv.optim.L12Prior(),
        stepsize_dual=0.12,
        g_first=True,
        custom_init=start,
        **shared,
    )
    nested = deepinv.optim.PDCP(prior=deepinv.optim.TVPrior(0, 5), custom_init=None, **shared)
    models: dict[str, Callable[[], Tensor]] = {
        "deepinv": lambda: direct(y, physics),
        "deepinv with TVPrior (5 inner iterations)": lambda: nested(y, physics),
    }
    for method in ("pdhg", "gafba"):
        for backend in ("auto", "compile"):
            layer = TVLayer(iterations, 0.01, backend=backend, method=method)
            models[f"{method}, {backend}"] = functools.partial(layer, y, blur)
    times = seconds(
        {k: lambda m=m: (m() - x).square().mean().backward() for k, m in models.items()}, 3
    )
    for name, t in times.items():
        print(name, f"{t * 1e3:.0f} ms", f"{times['deepinv'] / t:.1f}×", sep=" | ")


if __name__ == "__main__":
    torch.manual_seed(0)
    parts = {
        "unrolled": unrolled,
        "scaling": scaling,
        "memory": peak_memory,
        "prox": prox,
        "deblur": deblur,
    }
    for part in sys.argv[1:] or parts:
        parts[part]()
