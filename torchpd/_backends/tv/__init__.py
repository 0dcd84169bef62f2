"""G-AFBA on total variation. `reference` defines the result, and `structure` which plans qualify.

There are three backends. The fewer problems one takes, the more of a run stays inside its kernels:

- `denoising` runs many iterations in one call, where there is no operator.
- `patches` does so for a mask or a circular blur on small images, on the CPU.
- `fused_steps` takes any data term, and fuses all that lies between two calls of it.

`recomputed` stands in for `denoising` until its kernels are compiled.
"""
