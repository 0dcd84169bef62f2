"""Cone-beam CT of a phantom of ellipsoids, whose line integrals are known exactly.

python benchmarks/cone_beam.py speed      # and accuracy, beside RTK if `itk-rtk` is installed
python benchmarks/cone_beam.py growth     # the time at ten times the work
python benchmarks/cone_beam.py memory     # of 20 TV iterations
python benchmarks/cone_beam.py quality    # TV and FDK from 60 noisy views, and the metric's gain
"""

import functools
import importlib.util
import math

import torch
from measure import memory, now, parser_for, seconds

from torchpd.layers import TVLayer
from torchpd.operators import ConeBeam

# Density, middle and half axes along (D, H, W), in units of half the volume's side.
ELLIPSOIDS = [
    (1.0, (0.02, -0.03, 0.04), (0.72, 0.82, 0.68)),
    (-0.5, (0.02, -0.02, 0.04), (0.62, 0.72, 0.58)),
    (0.3, (-0.2, 0.25, 0.2), (0.25, 0.3, 0.15)),
    (-0.25, (0.2, -0.1, -0.2), (0.3, 0.35, 0.16)),
    (0.5, (0.3, 0.3, 0.25), (0.07, 0.07, 0.07)),
    (0.15, (-0.3, -0.35, 0.1), (0.12, 0.1, 0.2)),
]


def scanner_for(size, views):
    """A magnification of 1.5, and a detector of size × size, which spans a cone of 28°."""
    distances = {"source_distance": 2.0 * size, "detector_distance": 1.0 * size}
    return ConeBeam(size, views, (size, size), spacing=1.5, **distances)


def phantom(size, device):
    """Each voxel holds about its share of each ellipsoid."""
    line = (torch.arange(size, device=device) + 0.5) * (2 / size) - 1
    total = 0
    for density, *shape in ELLIPSOIDS:
        axes = list(zip((line[:, None, None], line[:, None], line), *shape, strict=True))
        radius = sum(((p - m) / h) ** 2 for p, m, h in axes).sqrt()
        slope = sum(((p - m) / h**2) ** 2 for p, m, h in axes).sqrt() / radius
        total = total + density * (0.5 + size / 2 * (1 - radius) / slope).nan_to_num(1).clamp(0, 1)
    return total[None, None]


def exact_integrals(size, angles, device):
    """The lengths of the chords, for the geometry of `scanner_for`."""
    line = (torch.arange(size, device=device) + 0.5) * (3 / size) - 1.5
    views = []
    for angle in angles.tolist():
        cos, sin = math.cos(angle), math.sin(angle)
        source, ray = (
            (0, -4 * cos, -4 * sin),
            (line[:, None], 6 * cos - line * sin, 6 * sin + line * cos),
        )
        total = 0
        for density, *shape in ELLIPSOIDS:
            axes = [((s - m) / h, r / h) for s, r, m, h in zip(source, ray, *shape, strict=True)]
            speed = sum(r * r for _, r in axes)
            nearest = -sum(s * r for s, r in axes) / speed
            miss = sum((s + nearest * r) ** 2 for s, r in axes)
            total = total + density * ((1 - miss).relu() / speed).sqrt()
        views.append(size * total * sum(r * r for r in ray).sqrt())
    return torch.stack(views)[None, None]


def relative(found, wanted):
    return ((found - wanted).double().norm() / wanted.double().norm()).item()


def timed(call, value):
    began = now()
    return call(value), now() - began


def rtk_for(scanner):
    """RTK's Joseph projector, its transpose and its FDK, for `scanner_for`. Each gives its result
    in our layout, and the seconds of the filter alone."""
    import itk
    from itk import RTK

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(torch.get_num_threads())
    size, kind = scanner.size[0], itk.Image[itk.F, 3]
    geometry = RTK.ThreeDCircularProjectionGeometry.New()
    for angle in scanner.angles.tolist():
        geometry.AddProjection(2.0 * size, 3.0 * size, -math.degrees(angle))

    def image(tensor, is_volume):
        """RTK turns about y, and its beam runs against z."""
        array = (tensor.transpose(0, 1).flip(0) if is_volume else tensor).contiguous().numpy()
        result, spacing = itk.image_from_array(array), 1.0 if is_volume else 1.5
        result.SetSpacing([spacing] * 3)
        result.SetOrigin([-spacing * (size - 1) / 2] * 3)
        return result

    def run(maker, gives_volume, value):
        blank = torch.zeros(size if gives_volume else len(scanner.angles), size, size)
        step = maker.New()
        step.SetInput(0, image(blank, gives_volume))
        step.SetInput(1, image(value[0, 0].cpu(), not gives_volume))
        step.SetGeometry(geometry)
        _, spent = timed(type(step).Update, step)
        result = torch.from_numpy(itk.array_from_image(step.GetOutput()))
        return (result.flip(0).transpose(0, 1) if gives_volume else result).to(value.device), spent

    return [
        functools.partial(run, RTK.JosephForwardProjectionImageFilter[kind, kind], False),
        functools.partial(run, RTK.JosephBackProjectionImageFilter[kind, kind], True),
        functools.partial(run, RTK.FDKConeBeamReconstructionFilter[kind], True),
    ]


def speed(size, views, device):
    scanner, x = scanner_for(size, views), phantom(size, device)
    y = exact_integrals(size, scanner.angles, device)
    names, inputs = ("projection", "back-projection", "FDK"), (x, y, y)
    calls = scanner, scanner.adjoint, scanner.filtered_backprojection
    jobs = list(zip(names, calls, inputs, strict=True))
    ours, times = {}, {}
    scanner_for(8, 1)(x[..., :8, :8, :8])  # compiles the CPU's kernel
    for name, call, value in jobs * (1 if device.type == "cpu" else 2):
        ours[name], times[name] = timed(call, value)
    print(f"projection: {relative(ours['projection'], y):.2%} from the exact integrals")
    print(f"FDK: {relative(ours['FDK'], x):.2%} from the phantom")
    print(", ".join(f"{name} {spent:.3g} s" for name, spent in times.items()), flush=True)
    if importlib.util.find_spec("itk") is None:
        return
    # RTK ends its rays at the middle of the outer voxels, and fills the corners that FDK misses.
    theirs, inner = {}, torch.nn.functional.pad(torch.ones_like(x)[..., 2:, 2:, 2:], (1,) * 6)
    compared = {"projection": 1, "back-projection": inner, "FDK": ours["FDK"] != 0}
    for name, call, value in zip(names, rtk_for(scanner), inputs, strict=True):
        result, theirs[name] = call(value)
        gap = relative(ours[name] * compared[name], result * compared[name])
        print(f"RTK's {name}: {theirs[name]:.3g} s; ours differs by {gap:.3%}", flush=True)
    pairs = [spent["projection"] + spent["back-projection"] for spent in (theirs, times)]
    print(f"a projection and a back-projection: {pairs[0] / pairs[1]:.1f} times as fast as RTK's")


def growth(size, views, device):
    """A tenth of the work, by fewer views and by fewer voxels."""
    cases, runs = [(size, views), (size, views // 10), (round(size / 10 ** (1 / 3)), views)], {}
    for n, count in cases:
        scanner, x = scanner_for(n, count), phantom(n, device)
        runs[n, count] = lambda scanner=scanner, x=x: scanner.adjoint(scanner(x))
    for (n, count), spent in seconds(runs, rounds=1).items():
        print(
            f"{n}³, {count} views: {spent:.3g} s, {1e9 * spent / n**3 / count:.3g} ns a voxel-view"
        )


def noisy_scan(size, views, device):
    """The noise is 2% of the largest line integral."""
    scanner = scanner_for(size, views)
    y = exact_integrals(size, scanner.angles, device)
    noise = torch.randn(y.shape, generator=torch.Generator().manual_seed(0)).to(device)
    sigma = 0.02 * y.max().item()
    return scanner, y + sigma * noise, sigma


def peak_memory(size, views, device):
    scanner, y, sigma = noisy_scan(size, views, device)
    layer = TVLayer(20, sigma * views**0.5).to(device)
    x, spent = timed(lambda y: layer(y, scanner), y)
    peak = memory("VmHWM") if device.type == "cpu" else torch.cuda.max_memory_allocated() / 1e6
    print(f"20 TV iterations and their set-up: {spent:.3g} s, {peak / 1000:.2f} GB at the peak")
    print(f"{psnr(x, phantom(size, device)):.1f} dB")
    if device.type != "cpu":
        print(f"a second call: {timed(lambda y: layer(y, scanner), y)[1]:.3g} s")


def psnr(found, x):
    return -10 * math.log10((found - x).square().mean().item())


def quality(size, views, device):
    (scanner, y, sigma), x = noisy_scan(size, views, device), phantom(size, device)
    for window in ("ramp", "shepp-logan", "cosine", "hamming", "hann"):
        image = scanner.filtered_backprojection(y, window)
        print(
            f"FDK, {window}: {psnr(image, x):.1f} dB, {psnr(image.relu(), x):.1f} dB clipped at 0"
        )
    weight = sigma * views**0.5
    answer = TVLayer(200, weight).to(device)(y, scanner)
    print(f"TV, 200 iterations: {psnr(answer, x):.1f} dB")
    for metric in ("auto", "identity"):
        layer = TVLayer(20, weight, metric=metric).to(device)
        for count in (20, 50):
            image = layer(y, scanner, iterations=count)
            gap = relative(image, answer)
            print(f"{metric}, {count}: {psnr(image, x):.1f} dB, {gap:.2%} from that")


if __name__ == "__main__":
    parts = {"speed": speed, "growth": growth, "memory": peak_memory, "quality": quality}
    parser = parser_for(__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--size", type=int, help="256, or 64 for quality")
    parser.add_argument("--views", type=int, help="180, or 60 for quality")
    flags = parser.parse_args()
    size, views = (64, 60) if flags.part == "quality" else (256, 180)
    with torch.no_grad():
        parts[flags.part](flags.size or size, flags.views or views, flags.device)
