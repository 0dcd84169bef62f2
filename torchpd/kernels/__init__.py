"""Fused CPU kernels for TV denoising. Layers reach them through `backend`; nothing is public."""

__all__: list[str] = []
