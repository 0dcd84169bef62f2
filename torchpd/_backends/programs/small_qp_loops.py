"""The plain iterations of `RowSteps`, and the polishing, for one strictly convex QP at a time.

With `P = UᵀU` and `u = Ux`, the objective is `½‖u‖² + ⟨c, u⟩`. `V` is `KU⁻¹` with its rows divided
by their `lengths`, and the metric is `I + VᵀSV`.
"""

import math

from torchpd._backends.cpu.arrays import Array
from torchpd._backends.cpu.simd import kernel
from torchpd._backends.programs.dense_algebra import (
    add,
    add_rows,
    assign,
    cholesky,
    clear,
    dot,
    dot_of_sizes,
    routine,
    solve_lower,
    solve_upper,
)

Arrays = tuple[Array, ...]
Tuning = tuple[tuple[int, ...], float, float, float]  # `small_qp.SHARED`
# All of these are tuned.
ROUNDS = 6  # changes of the active set that one polishing may make
REFINEMENTS = 3  # of each direct solve
LEAST_PIVOT = 1e-9  # of its diagonal entry: a row with a smaller pivot depends on the others
NOISE = 1e-15  # of a row's terms: a smaller violation is rounding


@kernel
def whiten(P: Array, K: Array, U: Array, V: Array, lengths: Array, work: Array) -> None:
    """For each block. After its `lengths` comes 1 if its `P` is definite."""
    m, n = K.shape[1:]
    for b in range(len(U)):
        square, rows, both = P[min(b, len(P) - 1)], K[min(b, len(K) - 1)], U[b]
        for i in range(n):
            assign(both[i, :n], 1.0, square[i])
            for r in range(m):
                both[i, n + r] = rows[r, i]
            clear(both[i, n + m :])
        if cholesky(both, n, n + m, LEAST_PIVOT, work):
            lengths[b, m] = 0.0
            continue
        for r in range(m):
            row = V[b, r]
            for i in range(n):
                row[i] = both[i, n + r]
            clear(row[n:])
            lengths[b, r] = math.sqrt(dot(row, row)) or 1.0
            assign(row, 1 / lengths[b, r], row)
        lengths[b, m] = 1.0


@kernel
def solve(
    matrices: Arrays,
    data: Arrays,
    tuning: Tuning,
    results: Arrays,
    scratch: Arrays,
    first: int,
    last: int,
) -> None:
    """Samples `first` to `last`. The `report` gets the iterations and the scale of the steps, for
    each sample whose active set settles."""
    x, y, active, R, report = results
    for b in range(first, last):
        own = _of_sample(matrices, b)
        if len(matrices[2]) > 1 or b == first:
            clear(scratch[3][0])  # no metric is factored yet
        q, lower, upper = data[0][b], data[1][b % len(data[1])], data[2][b % len(data[2])]
        if own[4][-1] == 1:  # `P` is definite
            found = x[b], y[b], active[b], R[b], report[:, b]
            _solve(own, (q, lower, upper), tuning, found, scratch)


@kernel
def solve_active(
    matrices: Arrays,
    active: Array,
    R: Array,
    rhs: Array,
    v: Array,
    work: Array,
    first: int,
    last: int,
) -> None:
    """`ActiveSystem` for each sample."""
    n = matrices[0].shape[1]
    for b in range(first, last):
        own, rows = _of_sample(matrices, b), active[b, : active[b, -1]]
        _refined(own, rows, R[b], rhs[b, :n], rhs[b, n:], v[b, :n], v[b, n:], work)


@routine
def _of_sample(matrices: Arrays, b: int) -> Arrays:
    P, K, U, V, lengths = matrices
    return P[b % len(P)], K[b % len(K)], U[b % len(U)], V[b % len(U)], lengths[b % len(U)]


@routine
def _solve(
    matrices: Arrays, data: Arrays, tuning: Tuning, results: Arrays, scratch: Arrays
) -> None:
    (_, K, U, V, lengths), (q, lower, upper), (x, y, active, R, report) = matrices, data, results
    (M, gathered, columns, rows, work), (m, n) = scratch, K.shape
    c, u, pull, ahead, move = columns[0], columns[1], columns[2], columns[3], columns[4]
    S, low, high, dual, new = rows[0], rows[1], rows[2], rows[3], rows[4]
    image, last_image, last_dual, sides = rows[5], rows[6], rows[7], rows[8]
    assign(c, 1.0, q)
    solve_lower(U, c)
    for i in range(n):
        u[i] = dot(x[i:], U[i, i:])
    for r in range(m):
        low[r], high[r], dual[r] = lower[r] / lengths[r], upper[r] / lengths[r], y[r] * lengths[r]
        last_image[r], last_dual[r] = min(max(dot(u, V[r]), low[r]), high[r]), dual[r]
    (reviews, relaxation, boost, worth_changing), scale, done = tuning, 1.0, 0
    for review in reviews:
        _set_metric(V, low, high, (scale, scale * boost), S, M, n, work[0])
        _pulled(V, M, dual, pull)
        for _ in range(review - done):
            assign(move, 1.0, u)
            add(move, 1.0, c)
            solve_lower(M, move)
            solve_upper(M, move)
            for i in range(n):
                ahead[i] = u[i] - move[i] - pull[i]
            for r in range(m):
                raised = dot(ahead, V[r]) + dual[r] / S[r]
                image[r] = min(max(raised, low[r]), high[r])
                new[r] = S[r] * (raised - image[r])
                dual[r] += relaxation * (new[r] - dual[r])
            _pulled(V, M, new, ahead)
            for i in range(n):
                u[i] -= relaxation * (move[i] + ahead[i])
                pull[i] += relaxation * (ahead[i] - pull[i])
        done = review
        assign(sides, 1.0, new)
        if _settled(V, c, low, high, sides, active, R, gathered, work):
            chosen, bounds = active[: active[-1]], work[3, :m]
            for r in chosen:
                bounds[r] = upper[r] if sides[r] > 0 else lower[r]
            assign(move, -1.0, q)
            _refined(matrices, chosen, R, move, bounds, x, y, work)
            report[0], report[1] = done, scale
            return
        # Halfway, in the logarithm, to the scale at which `Vu` and the dual travel equally far.
        primal_move = dual_move = 0.0
        for r in range(m):
            primal_move += S[r] * (image[r] - last_image[r]) ** 2
            dual_move += (new[r] - last_dual[r]) ** 2 / S[r]
            last_image[r], last_dual[r] = image[r], new[r]
        change = min(max(dual_move / primal_move, 1e-4), 1e4) ** 0.25 if dual_move > 0 else 1.0
        scale *= change if abs(math.log(change)) > worth_changing else 1.0


@routine
def _set_metric(
    V: Array,
    low: Array,
    high: Array,
    steps: tuple[float, float],
    S: Array,
    M: Array,
    n: int,
    work: Array,
) -> None:
    """Factor it for the `steps` of inequalities and equalities, unless `S` already holds them."""
    is_same = len(S) > 0
    for r in range(len(S)):
        step = steps[1] if low[r] == high[r] else steps[0]
        is_same, S[r] = is_same and S[r] == step, step
    if is_same:
        return
    for i in range(n):
        for r in range(len(S)):
            work[r] = S[r] * V[r, i]
        clear(M[i])
        M[i, i] = 1.0
        add_rows(M[i], i, n, work, V, len(S))
    cholesky(M, n, n, 0.0, work)


@routine
def _pulled(V: Array, M: Array, dual: Array, result: Array) -> None:
    clear(result)
    for r in range(len(dual)):
        if dual[r] != 0:
            add(result, dual[r], V[r])
    solve_lower(M, result)
    solve_upper(M, result)


@routine
def _settled(
    V: Array,
    c: Array,
    low: Array,
    high: Array,
    sides: Array,
    active: Array,
    R: Array,
    gathered: Array,
    work: Array,
) -> bool:
    """Solve on the rows that `sides` holds at a bound, free those that pull and hold those that are
    violated, until nothing changes. `active` gets the rows and then their count, `R` the factor."""
    m, n = len(low), len(c)
    for _ in range(ROUNDS):
        count = 0
        for equalities in (True, False):  # of rows that repeat each other, the later are dropped
            for r in range(m):
                if (low[r] == high[r]) == equalities and (equalities or sides[r] != 0):
                    if count == len(R):
                        return False
                    active[count], count = r, count + 1
        rows, dual, u = active[:count], work[1, :count], work[2, :n]
        active[-1] = count
        for i in range(n):
            clear(gathered[i, count:])
            for k in range(count):
                gathered[i, k] = V[rows[k], i]
        for k, r in enumerate(rows):
            clear(R[k])
            add_rows(R[k], k, count, V[r], gathered, n)
            dual[k] = -dot(c, V[r]) - (high[r] if sides[r] > 0 else low[r])
        is_settled = not cholesky(R, count, count, LEAST_PIVOT, work[0])
        solve_lower(R, dual)
        solve_upper(R, dual)
        assign(u, -1.0, c)
        for k, r in enumerate(rows):
            add(u, -dual[k], V[r])
        for r in range(m):
            if sides[r] == 0 and low[r] != high[r]:
                value, noise = dot(u, V[r]), NOISE * dot_of_sizes(u, V[r])
                sides[r] = (
                    1.0 if value > high[r] + noise else -1.0 if value < low[r] - noise else 0.0
                )
                is_settled = is_settled and sides[r] == 0
        for k, r in enumerate(rows):
            if low[r] != high[r] and not dual[k] * sides[r] > 0:
                sides[r], is_settled = 0.0, False
        if is_settled:
            return True
    return False


@routine
def _refined(
    matrices: Arrays,
    rows: Array,
    R: Array,
    first: Array,
    second: Array,
    x: Array,
    y: Array,
    work: Array,
) -> None:
    """`Px + Kᵀy = first`, and `Kx = second` on the active `rows`."""
    P, K, U, V, lengths = matrices
    move, dual = work[0, : len(x)], work[1, : len(rows)]
    clear(x)
    clear(y)
    for _ in range(REFINEMENTS):
        for i in range(len(x)):
            move[i] = first[i] - dot(x, P[i])
        for r in rows:
            add(move, -y[r], K[r])
        solve_lower(U, move)
        for k, r in enumerate(rows):
            dual[k] = dot(move, V[r]) - (second[r] - dot(x, K[r])) / lengths[r]
        solve_lower(R, dual)
        solve_upper(R, dual)
        for k, r in enumerate(rows):
            add(move, -dual[k], V[r])
            y[r] += dual[k] / lengths[r]
        solve_upper(U, move)
        add(x, 1.0, move)
