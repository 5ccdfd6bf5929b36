"""A 2-D back end whose thresholds may depend on the codes, for the reweighted network.

Codes are held as ``(batch, height/2, width/2, 4, filters)``: the four pixels of each 2×2 cell
become channels. A convolution with one input or output channel leaves most vector lanes idle;
this one has four times the channels, and pooling over a cell is a sum over one axis.
"""

import torch
from torch import Tensor
from torch.nn import functional

from torchcsc.backends.bank import Bank, Codes, Request, Shrinkage, Shrunk
from torchcsc.ops.scales import centred, stack_scales
from torchcsc.ops.shrinkage import soft_threshold
from torchcsc.runtime import may_overwrite

STRIP = 4  # rows of cells that stay in cache


class CellBank(Bank):
    """Needs an even grid, thresholds that are constant over a map, and relaxation 1.

    An empty p stands for zero.
    """

    name = "conv"

    @classmethod
    def obstacle(cls, request: Request) -> str | None:
        return "the codes are not wanted in cells" if request.cell_dtype is None else None

    def __init__(self, request: Request) -> None:
        filters = stack_scales(request.scales)
        self.kernel = [k // 2 * 2 + 1 for k in filters.shape[2:]]
        filters = centred(filters.shape[2:], self.kernel).pad(filters)
        phases = [functional.pad(filters, (x, 1 - x, y, 1 - y)) for y in (0, 1) for x in (0, 1)]
        # Pairs of rows and all columns of a patch are input channels; the rest is the kernel.
        weight = torch.cat(phases).unflatten(2, (-1, 2)).permute(0, 1, 3, 4, 2).flatten(1, 3)
        self.weight = weight.unsqueeze(3).to(request.cell_dtype).contiguous()

    def zeros(self, like: Tensor, filters: int) -> Codes:
        return ()

    def join(self, codes: Codes) -> Tensor:
        return functional.pixel_shuffle(codes[0].permute(0, 4, 3, 1, 2).flatten(1, 2), 2)

    def shrink(
        self, codes: Codes, p: Codes, q: Tensor, shrinkage: Shrinkage, measure: bool
    ) -> Shrunk:
        kappa, threshold = (
            x.flatten(1)[:, None, None, None].to(self.weight.dtype) for x in shrinkage[:2]
        )
        target = self._correlate(q)
        target = target.mul_(kappa) if may_overwrite(target, kappa) else target * kappa
        if p:
            target = target + p[0]
        if shrinkage.reweight is not None:
            # Never exactly zero, which would cost the backward pass one more sweep.
            threshold = shrinkage.reweight(_activity(target), threshold + 1e-20)
        new = _shrunk(target, threshold, shrinkage.nonnegative)
        return Shrunk((new,), (new,), self._synthesise(new, q.dtype), None)

    def _correlate(self, image: Tensor) -> Tensor:
        rows, columns = (k // 2 for k in self.kernel)
        image = functional.pad(image, (columns, columns, rows, rows), mode="circular")
        patches = image.to(self.weight.dtype).unfold(3, 2 * columns + 2, 2).unflatten(2, (-1, 2))
        patches = patches.permute(0, 2, 4, 1, 3, 5).flatten(3).permute(0, 3, 1, 2)
        return functional.conv2d(patches, self.weight).permute(0, 2, 3, 1).unflatten(3, (4, -1))

    def _synthesise(self, codes: Tensor, dtype: torch.dtype) -> Tensor:
        """The adjoint of ``_correlate``."""
        rows, columns = (k // 2 for k in self.kernel)
        patches = functional.conv_transpose2d(codes.flatten(3).permute(0, 3, 1, 2), self.weight)
        patches = patches.to(dtype).unflatten(1, (-1, 2, columns + 1, 2))
        strips = patches.permute(3, 0, 1, 5, 2, 6, 4).flatten(5, 6).flatten(3, 4).unbind(0)
        shifted = [strip.roll(2 * index - columns, 3) for index, strip in enumerate(strips)]
        image = sum(shifted[1:], shifted[0])
        height = image.shape[2] - 2 * rows
        above, inner, below = image.split([rows, height, rows], dim=2)
        above = functional.pad(above, (0, 0, height - rows, 0))
        return inner + above + functional.pad(below, (0, 0, 0, height - rows))


def _activity(target: Tensor) -> Tensor:
    """Return the sum of the magnitudes in each 2×2 cell."""
    if not may_overwrite(target):
        return target.abs().sum(3)
    total = target.new_empty(*target.shape[:3], target.shape[4])
    for strip, out in zip(target.split(STRIP, 1), total.split(STRIP, 1), strict=True):
        out.copy_(strip.abs().sum(3))
    return total


def _shrunk(target: Tensor, threshold: Tensor, nonnegative: bool) -> Tensor:
    if not may_overwrite(target, threshold):
        return soft_threshold(target, threshold, nonnegative)
    limits = threshold.expand(-1, target.shape[1], -1, -1, -1).split(STRIP, 1)
    for strip, limit in zip(target.split(STRIP, 1), limits, strict=True):
        strip.sub_(strip.clamp(None if nonnegative else -limit, limit))
    return target
