"""The orthogonal discrete wavelet transform."""

import torch
from torch import Tensor

from torchpd._core.batch import constant
from torchpd._core.checks import check_count, check_tensor
from torchpd.operators._base import Operator
from torchpd.operators._symbols import flat_symbol


class Wavelet(Operator):
    """The periodic orthonormal wavelet transform of images `(B, C, H, W)`, in the same shape.

    The layout is that of `pywt.coeffs_to_array`, with the coarsest band at the top left.

    Args:
        wavelet: The name of an orthogonal PyWavelets filter, such as "haar", "db4" or "sym8".
        levels: How many times the image is split. Its sides must be multiples of `2**levels`.
    """

    batch_fields = ()
    normal_symbol = flat_symbol

    def __init__(self, wavelet: str = "haar", levels: int = 3) -> None:
        try:
            import pywt
        except ImportError:
            raise ImportError("Wavelet takes its filters from PyWavelets: install it") from None
        filters = pywt.Wavelet(wavelet)
        if not filters.orthogonal or wavelet == "dmey":
            raise ValueError(f"wavelet must be orthogonal, as 'haar' or 'db4' is; got {wavelet!r}")
        self.wavelet, self.levels = wavelet, check_count("levels", levels)
        self._taps = tuple(zip(filters.rec_lo, filters.rec_hi, strict=True))

    def __call__(self, x: Tensor) -> Tensor:
        return self._transform(self._checked(x), self.levels, inverse=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._transform(self._checked(y), self.levels, inverse=True)

    def norm_bound(self, x: Tensor) -> Tensor:
        return constant(1.000001, x)

    def _checked(self, x: Tensor) -> Tensor:
        check_tensor("the input of Wavelet", x, "(B, C, H, W)", (4,))
        if any(n % 2**self.levels for n in x.shape[2:]):
            raise ValueError(
                f"{self.levels} wavelet levels need sides divisible by {2**self.levels}, "
                f"got {tuple(x.shape[2:])}; crop or pad the image, or use fewer levels"
            )
        return x

    def _transform(self, x: Tensor, levels: int, inverse: bool) -> Tensor:
        if levels == 0:
            return x
        if not inverse:
            x = self._analyse(self._analyse(x).mT).mT
        h, w = x.shape[2] // 2, x.shape[3] // 2
        coarse = self._transform(x[..., :h, :w], levels - 1, inverse)
        x = torch.cat([torch.cat([coarse, x[..., :h, w:]], 3), x[..., h:, :]], 2)
        return self._synthesise(self._synthesise(x).mT).mT if inverse else x

    def _analyse(self, x: Tensor) -> Tensor:
        low = high = torch.zeros_like(x[..., ::2])
        for shift, (lo, hi) in enumerate(self._taps, start=1 - len(self._taps) // 2):
            samples = x.roll(-shift, -1)[..., ::2]
            low, high = low + lo * samples, high + hi * samples
        return torch.cat([low, high], -1)

    def _synthesise(self, y: Tensor) -> Tensor:
        low, high = y.chunk(2, -1)
        x, gaps = torch.zeros_like(y), torch.zeros_like(low)
        for shift, (lo, hi) in enumerate(self._taps, start=1 - len(self._taps) // 2):
            x = x + torch.stack([lo * low + hi * high, gaps], -1).flatten(-2).roll(shift, -1)
        return x

    def is_unitary(self) -> bool:
        return True
