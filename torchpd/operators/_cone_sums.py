"""A cone beam's projection, its transpose, and FDK's smearing, in torch operations.

The rays of one detector row lie in a tilted plane. Seen along the axis, they are the same fan for
every row. So each row is `_line_sums.py` applied to a tilted cut through the volume, and the cut
interpolates each pixel's column of voxels linearly.

`rays` is the table of a `Beam`. `views` `(G, A, 8)` has its five entries and `rise`, `level` and
`middle`: row `r` cuts a pixel at the slice `middle + (r − level)·rise·(1 + c·across + d·down)`.
"""

from collections.abc import Sequence

from torch import Tensor

from torchpd.operators import _line_sums
from torchpd.operators._line_sums import MARGIN, PROJECT, SMEAR, located, numbers, pixels, sampled


def cone_sums(value: Tensor, rays: Tensor, views: Tensor, size: Sequence[int], job: int) -> Tensor:
    """Each view becomes a sample for the fan beam's operators, and each of its rows a plane."""
    (batch, planes), count = value.shape[:2], views.shape[1]
    (slices, height, width), (_, rows, _) = _line_sums.image_and_scan(value, size, job)
    fan_rays = rays.transpose(1, 2).expand(batch, -1, -1, -1).flatten(0, 1)[:, :, None]

    def apart(tensor: Tensor) -> Tensor:
        """`(B, P, A, rows, n)` as `(B·A, P·rows, 1, n)`."""
        return tensor.transpose(1, 2).reshape(batch * count, planes * rows, 1, -1)

    def together(tensor: Tensor) -> Tensor:
        return tensor.reshape(batch, count, planes, rows, -1).transpose(1, 2)

    across, down = pixels(height, width, value)
    _, _, c, d, _, rise, level, middle = views[:, None, :, None, None].unbind(5)
    rise = rise * (1 + c * across + d * down)
    if job == SMEAR:
        fan_views = views[..., :5].expand(batch, -1, -1).flatten(0, 1)[:, None]
        cuts = together(_line_sums.smear(apart(value), fan_views, height, width))
        shadows = level + (numbers(slices, value) - middle) / rise
        return sampled(cuts, shadows).sum(2).unflatten(3, (height, width))
    heights = middle + (numbers(rows, value) - level) * rise
    if job == PROJECT:
        cuts = apart(sampled(value.flatten(3)[:, :, None], heights))
        cuts = cuts.reshape(-1, planes * rows, height, width)
        return together(_line_sums.project(cuts, fan_rays))
    cuts = together(_line_sums.spread(apart(value), fan_rays, height, width))
    index, share = located(heights, slices)
    index, after = index.expand_as(cuts).flatten(2, 3), (cuts * share).flatten(2, 3)
    before = cuts.flatten(2, 3) - after
    blank = value.new_zeros(batch, planes, slices + 2 * MARGIN, height * width)
    padded = blank.scatter_add(2, index, before).scatter_add(2, index + 1, after)
    return padded[:, :, MARGIN:-MARGIN].unflatten(3, (height, width)).contiguous()
