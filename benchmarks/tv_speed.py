"""TV denoising and deblurring beside deepinv and scikit-image, in float32.

python benchmarks/tv_speed.py [unrolled] [scaling] [memory] [prox] [deblur] [--device D]
"""

import functools
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import deepinv
import skimage.data
import torch
import torch.nn.functional as F
from measure import memory, parser_for, seconds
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


def unrolled(device: torch.device) -> None:
    denoisers: dict[str, Denoiser] = {"deepinv": peer}
    denoisers |= {k: TVLayer(50, backend=k).to(device) for k in ("auto", "compile", "eager")}
    for shape in SHAPES:
        y = torch.rand(shape, device=device)
        for mode in (forward, train_step):
            times = seconds({k: functools.partial(mode, d, y) for k, d in denoisers.items()})
            cells = (
                f"{name} {t / y.numel() / 50 * 1e9:.2f} ns ({times['deepinv'] / t:.1f}×)"
                for name, t in times.items()
            )
            print(shape, mode.__name__, *cells, sep=" | ", flush=True)


def scaling(device: torch.device) -> None:
    layer, larger = (
        TVLayer(50).to(device),
        [(80, 1, 128, 128), (8, 1, 405, 405), (1, 1, 1521, 1015)],
    )
    images = {str(shape): torch.rand(shape, device=device) for shape in SHAPES + larger}
    for mode in (forward, train_step):
        times = seconds({name: functools.partial(mode, layer, y) for name, y in images.items()})
        cells = (f"{k} {t / images[k].numel() / 50 * 1e9:.2f} ns" for k, t in times.items())
        print("auto", mode.__name__, *cells, sep=" | ", flush=True)


def added_megabytes(name: str, iterations: int, device: torch.device) -> float:
    denoiser = TVLayer(iterations).to(device) if name == "auto" else lambda y: peer(y, iterations)
    train_step(denoiser, torch.rand(1, 1, 16, 16, device=device))
    y, before = torch.rand(SHAPES[0], device=device), memory("VmRSS")
    train_step(denoiser, y)
    if y.is_cpu:
        return memory("VmHWM") - before
    return (torch.accelerator.max_memory_allocated() - y.nbytes) / 1e6


def peak_memory(device: torch.device) -> None:
    for case in (("auto", 50), ("auto", 500), ("deepinv", 50)):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            print(
                *case, f"{pool.submit(added_megabytes, *case, device).result():.0f} MB", sep=" | "
            )


def prox(device: torch.device) -> None:
    """The time to an RMS error of 1e-4, with each given the fewest iterations that reach it."""
    x = torch.tensor(skimage.data.camera()[::2, ::2] / 255).float()[None, None]
    y = x + 25 / 255 * torch.randn(x.shape)
    exact, array, y = TVProx(1e-8, 100_000)(y.double(), 0.075), y[0, 0].numpy(), y.to(device)
    solvers: dict[str, Callable[[int], Any]] = {
        "deepinv": lambda count: peer(y, count, 0.075),
        "scikit-image": lambda count: denoise_tv_chambolle(array, 0.075, 0, count),
        "TVProx": lambda count: TVProx(0, count).solve(y, 0.075).x,
    }

    def error(x: Any) -> float:
        return (torch.as_tensor(x).cpu() - exact).square().mean().sqrt().item()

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


def plain_pdhg(y: Tensor, kernel: Tensor, parameters: Tensor, iterations: int) -> Tensor:
    """The same PDHG as one would write it in torch, with the data's prox by FFT."""
    (height, width), size, (tau, sigma, weight) = y.shape[2:], len(kernel), parameters.exp()
    padded = F.pad(kernel, (0, width - size, 0, height - size))
    symbol = torch.fft.rfft2(padded.roll((-(size // 2),) * 2, (0, 1)))
    x = torch.fft.irfft2(symbol.conj() * torch.fft.rfft2(y), y.shape[2:])
    pulled, gain = tau * x, 1 / (1 + tau * symbol.abs().square())
    p = q = torch.zeros_like(x)
    for _ in range(iterations):
        divergence = p.diff(1, 2, torch.zeros_like(p[:, :, :1])) + q.diff(
            1, 3, torch.zeros_like(q[..., :1])
        )
        new = torch.fft.irfft2(gain * torch.fft.rfft2(x + tau * divergence + pulled), y.shape[2:])
        ahead, x = sigma * (2 * new - x), new
        p, q = p + F.pad(ahead.diff(1, 2), (0, 0, 0, 1)), q + F.pad(ahead.diff(1, 3), (0, 1))
        shrink = (weight * (p * p + q * q + 1e-20).rsqrt()).clamp(max=1)
        p, q = shrink * p, shrink * q
    return x


def deblur(device: torch.device, iterations: int = 20) -> None:
    """A training step on one problem: PDHG with the exact data prox, and TV through its dual."""
    x, kernel = torch.rand(SHAPES[0], device=device), torch.rand(15, 15, device=device)
    kernel /= kernel.sum()
    blur, physics = (
        Convolution(kernel),
        deepinv.physics.BlurFFT(x.shape[1:], kernel[None, None], device=device),
    )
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
    direct, nested = direct.to(device), nested.to(device)
    parameters = x.new_tensor([1.0, 0.12, 0.01]).log().requires_grad_()
    models: dict[str, Callable[[], Tensor]] = {
        "plain torch": lambda: plain_pdhg(y, kernel, parameters, iterations),
        "deepinv": lambda: direct(y, physics),
        "deepinv with TVPrior (5 inner iterations)": lambda: nested(y, physics),
    }
    for method in ("pdhg", "gafba"):
        for backend in ("auto", "compile"):
            layer = TVLayer(iterations, 0.01, backend=backend, method=method).to(device)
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
    parser = parser_for(__doc__)
    parser.add_argument("parts", nargs="*")
    arguments = parser.parse_args()
    for part in arguments.parts or parts:
        parts[part](arguments.device)
