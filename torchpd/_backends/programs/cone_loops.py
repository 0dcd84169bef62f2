"""Projections onto cones in double precision, as in `functions/_cones.py`, and their spectra."""

import math

from torchpd._backends.cpu.arrays import Array
from torchpd._backends.cpu.simd import inlined, kernel

Triple = tuple[float, float, float]
EPS = 2.0**-52  # of double precision
REACH = 50.0  # derived: `_cones.REACH` times |log EPS|, the end of the search for the nearest ray
CLOSE = 1e-8  # derived: about √EPS, so the Newton step after one this short is lost in rounding
MOST_STEPS = 80  # tuned: of that search
INSIDE, POLAR, FACE, SURFACE = range(4)


@inlined
def _exponential_equation(rho: float, x: float, y: float, z: float) -> tuple[float, float]:
    decay = math.exp(-abs(rho))
    up, down = (1.0, decay * decay) if rho > 0 else (decay * decay, 1.0)
    a, b = (rho - 1) * x + y, x - rho * y
    value = a * up - b * down - (rho * rho - rho + 1) * z * decay
    slope = (a + x) * up + (b + y) * down - (2 * rho - 1) * z * decay
    return value, slope - (value if rho > 0 else -value)


@inlined
def _moved(base: float, push: float) -> tuple[float, float]:
    root = math.sqrt(base * base + 4 * push)
    gain = 2 * push / (root + abs(base))
    return (gain, 1 - gain / root) if base < 0 else (base + gain, gain / root)


@inlined
def _power_point(theta: float, x: float, y: float, z: float, alpha: float) -> tuple[float, ...]:
    """The kept and the lost part of `z`; the new `x` and `y`, each with its rate."""
    odds = math.exp(-theta)
    kept = 1 / (1 + odds)
    push = z * z * kept * kept * odds
    (x, x_rate), (y, y_rate) = _moved(x, alpha * push), _moved(y, (1 - alpha) * push)
    return kept, kept * odds, x, x_rate, y, y_rate


@inlined
def _power_equation(
    theta: float, x: float, y: float, z: float, alpha: float
) -> tuple[float, float]:
    kept, lost, x, x_rate, y, y_rate = _power_point(theta, x, y, z, alpha)
    value = math.log(z * kept / y) - alpha * math.log(x / y)
    return value, lost + (kept - lost) * (alpha * x_rate + (1 - alpha) * y_rate)


@inlined
def _root(x: float, y: float, z: float, alpha: float, low: float, high: float) -> float:
    """For the power cone, or with `alpha = 0` for the exponential one."""
    t = min(max(0.0, low), high)
    last = before = 2 * (high - low)
    for _ in range(MOST_STEPS):
        if alpha == 0:
            value, slope = _exponential_equation(t, x, y, z)
        else:
            value, slope = _power_equation(t, x, y, z, alpha)
        low, high, step = t if value < 0 else low, t if value > 0 else high, value / slope
        if slope > 0 and abs(step) <= CLOSE:
            return min(max(t - step, low), high)
        if not high - low > EPS * abs(t):
            break
        is_sound = slope > 0 and low <= t - step <= high and 2 * abs(step) <= before
        new = t - step if is_sound else (low + high) / 2
        t, last, before = new, abs(new - t), last
    return t


@inlined
def _unit(x: float, y: float, z: float) -> Triple:
    inverse = 1 / math.sqrt(x * x + y * y + z * z)
    return x * inverse, y * inverse, z * inverse


@inlined
def _dot(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def _surface(v: Triple, alpha: float) -> tuple[int, Triple, Triple, Triple]:
    """The case. On the surface: the unit ray and normal, and the vector `c` for which `ccᵀ` is the
    surface's curvature times the distance to it."""
    size = max(abs(v[0]), abs(v[1]), abs(v[2]))
    if size == 0:
        return POLAR, v, v, v
    x, y, z = v[0] / size, v[1] / size, v[2] / size
    if alpha == 0:
        if y > 0 and z > 0 and x <= y * math.log(z / y):
            return INSIDE, v, v, v
        if x > 0 and z < 0 and y <= x * (1 + math.log(-z / x)):
            return POLAR, v, v, v
        if x <= EPS and y <= EPS:
            return FACE, v, v, v
        low = min(max(1 - y / x, -1 / EPS), 1 / EPS) if x > 0 else -1 / EPS
        high = min(max(x / y, -1 / EPS), 1 / EPS) if y > 0 else 1 / EPS
        low, high = max(low, min(high, 0.0) - REACH), min(high, max(low, 0.0) + REACH)
        rho = _root(x, y, z, 0.0, low, high)
        decay = math.exp(-abs(rho))
        down, up = (decay, 1.0) if rho > 0 else (1.0, decay)
        ray, normal = _unit(rho * down, down, up), _unit(up, (1 - rho) * up, -down)
        push, height = _dot(normal, (x, y, z)) * normal[0], _dot(ray, (x, y, z)) * ray[1]
        bend = math.sqrt(max(push, 0.0) / max(height, EPS**4))
        return SURFACE, ray, normal, (bend, -rho * bend, 0.0)
    beta, sign, z = 1 - alpha, math.copysign(1.0, z), abs(z)
    if x >= 0 and y >= 0 and x**alpha * y**beta >= z:
        return INSIDE, v, v, v
    if x <= 0 and y <= 0 and (-x / alpha) ** alpha * (-y / beta) ** beta >= z:
        return POLAR, v, v, v
    z = max(z, EPS)
    kept, lost, x, _, y, _ = _power_point(_root(x, y, z, alpha, -REACH, REACH), x, y, z, alpha)
    kept, bend = z * kept, z * math.sqrt(alpha * beta * kept * lost)
    normal = _unit(-alpha * kept / x, -beta * kept / y, sign)
    return SURFACE, _unit(x, y, sign * kept), normal, (bend / x, -bend / y, 0.0)


@kernel
def project(v: Array, result: Array, zero: int, single: int, lengths: Array, alphas: Array) -> None:
    """All but the semidefinite cones. Those of three entries come last, each with its `alpha`."""
    for b in range(len(v)):
        given, found = v[b], result[b]
        for i in range(single):
            found[i] = 0.0 * given[i] if i < zero or given[i] < 0 else given[i]
        at = single
        for length in lengths:
            height, squares = given[at], 0.0
            for i in range(at + 1, at + length):
                squares += given[i] * given[i]
            radius = math.sqrt(squares)
            edge = height if radius <= height else max((height + radius) / 2, 0.0)
            shrink = 1.0 if radius <= height else edge / radius if edge > 0 else 0.0
            found[at] = edge
            for i in range(at + 1, at + length):
                found[i] = shrink * given[i]
            at += length
        at = len(given) - 3 * len(alphas)
        for alpha in alphas:
            point = given[at], given[at + 1], given[at + 2]
            case, ray, _, _ = _surface(point, alpha)
            if case == FACE:
                point = min(point[0], 0.0), 0.0, max(point[2], 0.0)
            elif case != INSIDE:
                length = 0.0 if case == POLAR else max(_dot(ray, point), 0.0)
                point = length * ray[0], length * ray[1], length * ray[2]
            found[at], found[at + 1], found[at + 2] = point
            at += 3


@kernel
def spectra(v: Array, values: Array, vectors: Array, alphas: Array) -> None:
    """For `v` `(B, cones, 3)`: the ray, the direction across it and the normal; or the axes."""
    for b in range(len(v)):
        for k in range(len(alphas)):
            point = v[b, k, 0], v[b, k, 1], v[b, k, 2]
            case, u, n, curve = _surface(point, alphas[k])
            if case == SURFACE:
                t = n[1] * u[2] - n[2] * u[1], n[2] * u[0] - n[0] * u[2], n[0] * u[1] - n[1] * u[0]
                slopes = 1.0, 1 / (1 + _dot(t, curve) ** 2), 0.0
            else:
                u, t, n = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)
                same = 1.0 if case == INSIDE else 0.0
                slopes = same, same, same
                if case == FACE:
                    slopes = 1.0, 0.0, 1.0 if point[2] > 0 else 0.0
            for i in range(3):
                values[b, k, i] = slopes[i]
                vectors[b, k, i, 0], vectors[b, k, i, 1], vectors[b, k, i, 2] = u[i], t[i], n[i]
