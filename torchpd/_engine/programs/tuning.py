"""The constants that the engine and the small-QP kernel share.

A constant that one module uses stands at the top of that module. Those called tuned were chosen on
the problems of `benchmarks/real_programs.py`, `large_programs.py` and `qp_speed.py`.
"""

# Tuned: easy programs end within this many plain iterations. After them Halpern's averaging begins,
# and each row gets its own step.
PLAIN_ITERATIONS = 200
# Tuned: the iterations after which the residuals are checked. A check costs less in the kernel.
PLAIN_REVIEWS = 25, 65, 105, 135, 165, PLAIN_ITERATIONS
KERNEL_REVIEWS = 10, 25, 45, 70, 100, 135, 165, PLAIN_ITERATIONS
# Derived: in the metric `τ·Lf < 1`, so PAPC may be relaxed by up to 1.5, and by up to 2 for a
# linear objective. Plain iterations stay a tuned distance below those limits.
RELAXATION, LINEAR_RELAXATION = 1.45, 1.75
# Tuned: an equality's dual step is this many times an inequality's. OSQP uses 1,000.
EQUALITY_BOOST = 100.0
# Tuned: a new scale for the steps is worth a new factorisation if its logarithm moves this far.
WORTH_CHANGING = 0.4
