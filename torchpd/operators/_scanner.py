"""What CT scanners share: an orbit, checks of shapes, and tables that are kept for a geometry."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchpd._core.batch import Pair, Scalar, as_tensor, constant, working_precision
from torchpd._core.checks import check_choice, check_real, check_sign, check_tensor, check_value
from torchpd._core.devices import capturing, kept_for_replay, widest
from torchpd._core.ranks import on_any_rank
from torchpd._core.tracing import cheap_to_read, plain
from torchpd.operators._backprojection import WINDOWS, filtered_backprojection
from torchpd.operators._base import Operator
from torchpd.operators._beam import as_angles
from torchpd.operators._line_sums import PROJECT, SPREAD
from torchpd.operators._probing import one_signed_square
from torchpd.operators._ray_sums import ray_sums
from torchpd.operators._symbols import certified_symbol

LARGEST_SHARED_SYMBOL = 1 << 22  # tuned: a symbol with more entries is freed with its scanner
Built = TypeVar("Built")


class Scanner(Operator):
    """Maps `(B, C, *size)` to `(B, C, *_sinogram_size)`, with an optional axis after `C`.

    A subclass defines the members that raise here.
    """

    size: tuple[int, ...]
    centre: Scalar | None = None
    source_distance: float | None = None
    detector_distance = 0.0
    # The same map spread over several ranks, which then compute the norm and the metric together.
    _sharded: Operator | None = None

    @property
    def batch_fields(self) -> tuple[str, ...]:  # type: ignore[override]
        """The tensors that have a value for each sample."""
        has_centres = isinstance(self.centre, Tensor) and self.centre.ndim == 1
        return ("angles",) * (self.angles.ndim == 2) + ("centre",) * has_centres

    def __call__(self, x: Tensor) -> Tensor:
        planes = self._planes("the input of {}", x, self.size)
        rays, views, *steps = self._stored(self._tables, planes)
        sums = ray_sums(planes, rays, views, self._sinogram_size, PROJECT)
        return self._like(functools.reduce(torch.mul, steps, sums), x)

    def adjoint(self, y: Tensor) -> Tensor:
        planes = self._planes("the input of {}.adjoint", y, self._sinogram_size)
        rays, views, *steps = self._stored(self._tables, planes)
        sums = functools.reduce(torch.mul, steps, planes)
        return self._like(ray_sums(sums, rays, views, self.size, SPREAD), y)

    def output_like(self, x: Tensor) -> Tensor:
        self._planes("the input of {}", x, self.size)
        return x.new_zeros(()).expand(*x.shape[: -len(self.size)], *self._sinogram_size)

    def filtered_backprojection(self, y: Tensor, filter: str = "ramp") -> Tensor:
        """Reconstruct an image: filter each view with the ramp `|f|`, and back-project it.

        For a cone beam, this is the method of Feldkamp, Davis and Kress (FDK). The angles may be
        uneven and in any order, and a line that is measured twice counts once. A fan or a cone
        needs half a turn plus its own width. Pixels beyond the circle that the detector sweeps
        are zero.

        Args:
            y: Measurements, with the shape of this operator's output.
            filter: "ramp", or from least to most smoothing "shepp-logan", "cosine", "hamming" or
                "hann".
        """
        check_choice("filter", filter, WINDOWS)
        planes = self._planes("y", y, self._sinogram_size)
        if planes.numel() == 0:  # which the FFT would refuse
            return self.adjoint(y)
        tables = self._stored(self._backprojection_tables, planes)
        return self._like(filtered_backprojection(planes, tables, self.size, filter), y)

    def approximate_inverse(self, y: Tensor) -> Tensor:
        return self.filtered_backprojection(y)

    def has_one_sign(self) -> bool:
        return True

    def norm_bound(self, x: Tensor) -> Tensor:
        return self._stored(self._norm, working_precision(x), is_small=True).clone()

    def normal_symbol(self, x: Tensor) -> Tensor:
        is_small = x.is_cpu and math.prod(self.size) <= LARGEST_SHARED_SYMBOL
        symbol = self._stored(self._symbol, working_precision(x), is_small)
        return (symbol if x.ndim == symbol.ndim else symbol.unsqueeze(2)).clone()

    @property
    def _sinogram_size(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def _constants(self) -> tuple[float, ...]:
        """What sets the geometry, besides the sizes, `angles` and `centre`."""
        raise NotImplementedError

    def _tables(self, like: Tensor) -> list[Tensor]:
        """The `rays` and `views` of `ray_sums`, and then the factors of each ray's step."""
        raise NotImplementedError

    def _backprojection_tables(self, like: Tensor) -> list[Tensor]:
        raise NotImplementedError

    @property
    def _is_cloned(self) -> bool:  # type: ignore[override]
        """On a GPU, a geometry is known by the identity of its tensors."""
        return all(tensor.is_cpu for tensor in self._tensors)

    @property
    def _tensors(self) -> list[Tensor]:
        return [value for value in (self.angles, self.centre) if isinstance(value, Tensor)]

    @property
    def _samples(self) -> int:
        """How many geometries there are: 1, or one for each sample."""
        counts = [len(getattr(self, name)) for name in self.batch_fields]
        return next((count for count in counts if count != 1), 1)

    def _set_orbit(
        self,
        angles: int | Tensor,
        centre: Scalar | None,
        source_distance: float | None,
        detector_distance: float,
        clearance: float,
    ) -> None:
        """The source must be further from the axis than `clearance`."""
        self.detector_distance = as_length("detector_distance", detector_distance)
        self.angles = as_angles(angles, source_distance, detector_distance)
        if source_distance is not None:
            self.source_distance = as_length("source_distance", source_distance)
            if self.source_distance <= clearance:
                raise ValueError(
                    f"source_distance must put the source outside the image, over "
                    f"{clearance:.4g} from the axis; got {source_distance}"
                )
        self.centre = None if centre is None else check_value("centre", centre)
        self._check_geometry()
        self._store = _Store()

    def _check_geometry(self) -> None:
        centre = as_tensor(0.0 if self.centre is None else self.centre)
        counts = [len(getattr(self, name)) for name in self.batch_fields]
        if centre.ndim > 1 or any(count not in (1, self._samples) for count in counts):
            raise ValueError(
                f"centre must be a number or one for each sample, got shape "
                f"{tuple(centre.shape)} with angles of shape {tuple(self.angles.shape)}"
            )
        for name, value in (("angles", self.angles), ("centre", centre)):
            is_shared = name not in self.batch_fields  # one sample's NaN is left to its status
            if is_shared and cheap_to_read(value) and not value.isfinite().all():
                raise ValueError(f"{name} must be finite")

    def _planes(self, name: str, x: Tensor, size: tuple[int, ...]) -> Tensor:
        """`x` as `(B, P, *size)`, after checking it. `name` may have a place for the class's."""
        kind, sides = type(self).__name__, ", ".join(f"{n}" for n in size)
        layout = f"(B, C, {sides}) or (B, C, {'Z' if len(size) == 2 else 'T'}, {sides})"
        check_tensor(name.format(kind), x, layout, (len(size) + 2, len(size) + 3))
        check_real(kind, x)
        if x.shape[-len(size) :] != size:
            raise ValueError(f"this {kind} needs shape {layout}, got {tuple(x.shape)}")
        if self._samples not in (1, x.shape[0]):
            raise ValueError(f"this {kind} has {self._samples} geometries, for a batch of {len(x)}")
        return working_precision(x).flatten(1, -len(size) - 1)

    def _like(self, planes: Tensor, original: Tensor) -> Tensor:
        """`planes` `(B, P, ...)` with the leading axes and the dtype of `original`."""
        return planes.unflatten(1, original.shape[1 : -len(self.size)]).to(original.dtype)

    def _orbit(self) -> Pair:
        """The `angles` and `centre` of a `Beam`.

        They are in double precision where the angles are, which need not be where the images are.
        """
        holder = next((tensor for tensor in self._tensors if not tensor.is_cpu), self.angles)
        angles = constant(self.angles, widest(holder))
        middle = (self._sinogram_size[-1] - 1) / 2 if self.centre is None else self.centre
        return (
            angles.reshape(-1, angles.shape[-1], 1).expand(self._samples, -1, -1),
            constant(middle, angles).reshape(-1, 1, 1),
        )

    def _norm(self, like: Tensor) -> Tensor:
        ones = like.new_ones(self._samples, 1, *self.size)
        return one_signed_square(self._sharded or self, ones).sqrt()

    def _symbol(self, like: Tensor) -> Tensor:
        return certified_symbol(self._sharded or self, like.new_empty(self._samples, 1, *self.size))

    def _stored(
        self, build: Callable[[Tensor], Built], like: Tensor, is_small: bool = False
    ) -> Built:
        """`build(like)`, kept while the geometry stays. Equal geometries share what `is_small`."""
        marks = [_mark(tensor) for tensor in self._tensors] if plain(like) else [None]
        if None in marks:
            return build(like)
        centre = None if isinstance(self.centre, Tensor) else self.centre
        key = (self.size, self._sinogram_size, centre, *self._constants, *marks)
        store = _shared_store(key) if is_small else self._store
        name = build.__name__, like.dtype, like.device
        entry = store.get(name)
        if on_any_rank(self._sharded, entry is None or entry[0] != key) or entry is None:
            if capturing(like.device):  # what a CUDA graph records has no values yet
                return build(like)
            with torch.inference_mode(False), torch.no_grad():
                entry = store[name] = key, build(like)
        return kept_for_replay(entry[1], like.device)


class _Store(dict[Hashable, tuple[Hashable, Any]]):
    """A cache that the copies made by one solve share, and that is never pickled."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Store, ()


@functools.lru_cache(64)
def _shared_store(geometry: Hashable) -> _Store:
    return _Store()


def _mark(tensor: Tensor) -> Hashable:
    """What changes when the values of `tensor` do, without reading a GPU; None if nothing would."""
    if tensor.is_cpu and not (tensor.requires_grad and torch.is_grad_enabled()):
        return tensor.shape, tensor.detach().double().numpy().tobytes()
    if tensor.requires_grad or tensor.is_inference() or capturing(tensor.device):
        return None
    # Holding the tensor stops its `id` from being reused. Tuples compare by identity first.
    return id(tensor), tensor._version, tensor


def as_length(name: str, value: object, positive: bool = False) -> float:
    if isinstance(value, Tensor) and (value.requires_grad or value.numel() != 1):
        raise TypeError(f"{name} must be one constant number, got a tensor {tuple(value.shape)}")
    return float(check_sign(name, value, positive))
