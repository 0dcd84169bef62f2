"""What only problems with known matrix entries need: quadratic and cone programs.

`plan` is the place to start. It equilibrates a `program` (`scaling`, `components`), and runs PAPC
with a step for each row (`step_policy`, `preconditioners`). It then polishes the iterate by direct
solves (`polishing`, `newton`), whose linear systems (`active_system`, `cone_system`) also give the
`gradients`.
"""
