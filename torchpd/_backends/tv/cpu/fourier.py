"""A gain on the spectra of two small images at once, as the real and imaginary parts of one.

It runs inside a kernel and in the cache, where a library's FFT cannot be called. Lanes hold
neighbouring columns, so a transform (Stockham's) goes down a strip of them with no shuffles. In the
flat array `work`, a strip's points follow each other, each a real and an imaginary vector. A `plan`
has the radices and the roots of unity `(n, 2)` of one axis.
"""

from torchpd._backends.cpu.arrays import Array
from torchpd._backends.cpu.simd import (
    LANES,
    Vector,
    called,
    copy_transposed,
    if_less,
    inlined,
    lane_numbers,
    load,
    store,
)
from torchpd._backends.tv.cpu.rows import start_of

POINT = 2 * LANES  # derived: a real and an imaginary vector
Plan = tuple[Array, Array]


@inlined
def _get(work: Array, at: int) -> tuple[Vector, Vector]:
    return load(work, at), load(work, at + LANES)


@inlined
def _put(work: Array, at: int, real: Vector, imag: Vector) -> None:
    store(work, at, real)
    store(work, at + LANES, imag)


@inlined
def _put_turned(
    work: Array, at: int, real: Vector, imag: Vector, root: tuple[float, float]
) -> None:
    _put(work, at, real * root[0] - imag * root[1], real * root[1] + imag * root[0])


@inlined
def _by_four(work: Array, source: int, target: int, roots: Array, span: int) -> None:
    """One stage, after stages whose radices multiply to `span`."""
    far, near = len(roots) // 4 * POINT, span * POINT
    for k in range(0, len(roots) // 4, span):
        w1, w2 = (roots[k, 0], roots[k, 1]), (roots[2 * k, 0], roots[2 * k, 1])
        w3 = roots[3 * k, 0], roots[3 * k, 1]
        for q in range(0, near, POINT):
            i, to = source + k * POINT + q, target + 4 * k * POINT + q
            a, b = _get(work, i), _get(work, i + far)
            c, d = _get(work, i + 2 * far), _get(work, i + 3 * far)
            even, odd = (a[0] + c[0], a[1] + c[1]), (b[0] + d[0], b[1] + d[1])
            left, right = (a[0] - c[0], a[1] - c[1]), (b[0] - d[0], b[1] - d[1])
            _put(work, to, even[0] + odd[0], even[1] + odd[1])
            _put_turned(work, to + near, left[0] + right[1], left[1] - right[0], w1)
            _put_turned(work, to + 2 * near, even[0] - odd[0], even[1] - odd[1], w2)
            _put_turned(work, to + 3 * near, left[0] - right[1], left[1] + right[0], w3)


@inlined
def _by_any(work: Array, source: int, target: int, roots: Array, span: int, radix: int) -> None:
    size, part = len(roots), len(roots) // radix
    for k in range(0, part, span):
        for m in range(radix):
            for q in range(span):
                (real, imag), turn = _get(work, source + (k + q) * POINT), 0
                for j in range(1, radix):
                    turn += m * part - (size if turn + m * part >= size else 0)
                    a, b = _get(work, source + (k + q + j * part) * POINT)
                    real = real + a * roots[turn, 0] - b * roots[turn, 1]
                    imag = imag + a * roots[turn, 1] + b * roots[turn, 0]
                root = roots[k * m, 0], roots[k * m, 1]
                _put_turned(work, target + (radix * k + m * span + q) * POINT, real, imag, root)


@inlined
def _by_two(work: Array, at: int, size: int) -> None:
    """As the last stage, it has no roots and stays in place."""
    for i in range(at, at + size // 2 * POINT, LANES):
        a, b = load(work, i), load(work, i + size // 2 * POINT)
        store(work, i, a + b)
        store(work, i + size // 2 * POINT, a - b)


@called
def _transformed(work: Array, at: int, spare: int, plan: Plan) -> tuple[int, int]:
    """Where the FFT of the strip `at` ends up, and which of the two places is then spare."""
    (radices, roots), span = plan, 1
    for stage in range(len(radices)):
        if radices[stage] == 2:
            _by_two(work, at, len(roots))
            break
        if radices[stage] == 4:
            _by_four(work, at, spare, roots, span)
        else:
            _by_any(work, at, spare, roots, span, radices[stage])
        at, spare, span = spare, at, span * radices[stage]
    return at, spare


@called
def _hand_over(work: Array, source: int, size: int, target: int, stride: int) -> None:
    """Turn a strip of `size` points into `LANES` points of each crossing one, `stride` apart."""
    for i in range(0, size, LANES):
        at, to = source + i * POINT, target + i // LANES * stride
        copy_transposed(work, at, to, POINT)
        copy_transposed(work, at + LANES, to + LANES, POINT)


def work_size(height: int, width: int) -> int:
    height, width = (-(-size // LANES) * LANES for size in (height, width))
    return 2 * max(height, width) * POINT + 4 * height * width


@called
def damp(
    images: tuple[Array, Array, bool],
    field: int,
    power: Array,
    c: float,
    plans: tuple[Plan, Plan],
    work: Array,
) -> None:
    """Divide the spectra by `1 + c·power`, for a `field` of one or two `images`.

    `power` is transposed, and has whole vectors. An inverse FFT is an FFT with the parts swapped.
    """
    (real, imag, has_imag), height, width = images, len(plans[0][1]), len(plans[1][1])
    tall, wide, lanes = power.shape[1], -(-width // LANES) * LANES, lane_numbers(work)
    spare = max(tall, wide) * POINT
    across, down = 2 * spare, 2 * spare + 2 * tall * wide
    for j in range(0, width, LANES):
        for i in range(height):
            at = start_of(real, i, field) + j
            _put(work, i * POINT, load(real, at), load(imag, at) if has_imag else lanes * 0)
        at = _transformed(work, 0, spare, plans[0])[0]
        _hand_over(work, at, height, across + j * POINT, wide * POINT)
    scale = work.dtype.type(1 / (height * width))
    for i in range(0, height, LANES):
        at, other = _transformed(work, across + 2 * i * wide, spare, plans[1])
        for j in range(width):
            (a, b), gain = _get(work, at + j * POINT), scale / (1 + c * load(power, j * tall + i))
            _put(work, at + j * POINT, gain * b, gain * a)
        at = _transformed(work, at, other, plans[1])[0]
        _hand_over(work, at, width, down + i * POINT, tall * POINT)
    for j in range(0, width, LANES):
        at = _transformed(work, down + 2 * j * tall, spare, plans[0])[0]
        for i in range(height):
            (b, a), to = _get(work, at + i * POINT), start_of(real, i, field) + j
            store(real, to, if_less(lanes, width - j, a, 0))
            if has_imag:
                store(imag, to, if_less(lanes, width - j, b, 0))
