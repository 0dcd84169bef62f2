"""The plain iterations of `RowSteps`, and the polishing, for one strictly convex QP at a time.

With `P = UᵀU` and `u = Ux`, the objective is `½‖u‖² + ⟨c, u⟩`. `V` is `KU⁻¹` with its rows divided
by their `lengths`, and the metric is `I + VᵀSV`. A sample's `factors` are its `active` rows,
followed by their count, and the Cholesky factor `R` of `VVᵀ` on them.
"""

import math

from torchpd._backends.cpu.arrays import Array, Arrays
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

Tuning = tuple[tuple[int, ...], float, float, float]  # `small_qp.SHARED`
# All of these are tuned.
ROUNDS = 6  # changes of the active set that one polishing may make
REFINEMENTS = 3  # of each direct solve
LEAST_PIVOT = 1e-9  # of its diagonal entry: a row with a smaller pivot depends on the others
NOISE = 1e-15  # of a row's terms: a smaller violation is rounding


@kernel
def whiten(matrices: Arrays, work: Array) -> None:
    """For each block. After its `lengths` comes 1 if its `P` is definite."""
    m, n = matrices[1].shape[1:]
    for b in range(len(matrices[2])):
        P, K, U, V, lengths = _of_sample(matrices, b)
        for i in range(n):
            assign(U[i, :n], 1.0, P[i])
            for r in range(m):
                U[i, n + r] = K[r, i]
            clear(U[i, n + m :])
        lengths[m] = cholesky(U, n, n + m, LEAST_PIVOT, work) == 0
        if not lengths[m]:
            continue
        for r in range(m):
            for i in range(n):
                V[r, i] = U[i, n + r]
            clear(V[r, n:])
            lengths[r] = math.sqrt(dot(V[r], V[r])) or 1.0
            assign(V[r], 1 / lengths[r], V[r])


@kernel
def solve(
    matrices: Arrays, data: Arrays, found: Arrays, factors: Arrays, tuning: Tuning, scratch: Arrays
) -> None:
    """What is `found` makes a `Proposal`. Its `x` and `y` come with the start."""
    (q, lower, upper), (x, y, iterations, scale), (active, R) = data, found, factors
    for b in range(len(x)):
        own = _of_sample(matrices, b)
        if len(matrices[2]) > 1 or b == 0:
            clear(scratch[3][0])  # no metric is factored yet
        if own[4][-1] == 1:  # `P` is definite
            given, point = (q[b], lower[b % len(lower)], upper[b % len(upper)]), (x[b], y[b])
            iterations[b], scale[b] = _solve(own, given, point, (active[b], R[b]), tuning, scratch)


@kernel
def solve_active(matrices: Arrays, factors: Arrays, sides: Arrays, work: Array) -> None:
    """`ActiveSystem` for each sample. The `sides` are the right-hand side and the solution."""
    (active, R), (rhs, v), n = factors, sides, matrices[0].shape[1]
    for b in range(len(v)):
        given, point = (rhs[b, :n], rhs[b, n:]), (v[b, :n], v[b, n:])
        _refined(_of_sample(matrices, b), (active[b], R[b]), given, point, work)


@routine
def _of_sample(matrices: Arrays, b: int) -> Arrays:
    P, K, U, V, lengths = matrices
    return P[b % len(P)], K[b % len(K)], U[b % len(U)], V[b % len(U)], lengths[b % len(U)]


@routine
def _solve(
    matrices: Arrays, data: Arrays, point: Arrays, factors: Arrays, tuning: Tuning, scratch: Arrays
) -> tuple[int, float]:
    """The iterations and the scale of the steps, or zeros if the active set does not settle."""
    (_, K, U, V, lengths), (q, lower, upper), (x, y) = matrices, data, point
    (M, _, columns, rows, work), (m, n) = scratch, K.shape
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
        is_factored = m > 0
        for r in range(m):
            step = scale * boost if low[r] == high[r] else scale
            is_factored, S[r] = is_factored and S[r] == step, step
        if not is_factored:
            _factor_metric(V, S, M, work[0])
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
        if _settled(V, (c, low, high), sides, factors, scratch):
            bounds = work[3, :m]
            for r in range(m):
                bounds[r] = upper[r] if sides[r] > 0 else lower[r]
            assign(move, -1.0, q)
            _refined(matrices, factors, (move, bounds), point, work)
            return done, scale
        # Halfway, in the logarithm, to the scale at which `Vu` and the dual travel equally far.
        primal_move = dual_move = 0.0
        for r in range(m):
            primal_move += S[r] * (image[r] - last_image[r]) ** 2
            dual_move += (new[r] - last_dual[r]) ** 2 / S[r]
            last_image[r], last_dual[r] = image[r], new[r]
        change = min(max(dual_move / primal_move, 1e-4), 1e4) ** 0.25 if dual_move > 0 else 1.0
        scale *= change if abs(math.log(change)) > worth_changing else 1.0
    return 0, 0.0


@routine
def _factor_metric(V: Array, S: Array, M: Array, work: Array) -> None:
    n = len(M)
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
def _settled(V: Array, data: Arrays, sides: Array, factors: Arrays, scratch: Arrays) -> bool:
    """Solve on the rows that `sides` holds at a bound, free those that pull and hold those that are
    violated, until nothing changes. The `data` are whitened."""
    (c, low, high), (active, R), (_, gathered, _, _, work) = data, factors, scratch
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
def _refined(matrices: Arrays, factors: Arrays, rhs: Arrays, point: Arrays, work: Array) -> None:
    """`Px + Kᵀy = first`, and `Kx = second` on the active rows."""
    (P, K, U, V, lengths), (active, R), (first, second), (x, y) = matrices, factors, rhs, point
    rows = active[: active[-1]]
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
