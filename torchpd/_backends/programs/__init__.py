"""CPU kernels for quadratic and cone programs. `_engine/programs` has the torch reference."""
