"""The direct-convolution back end, for small filters with many channels."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchcsc.backends.bank import Bank, Codes, Request, Shrinkage, Shrunk, relax, squared_distance
from torchcsc.ops.boundary import Window, folded, wrapped
from torchcsc.ops.fourier import last_axes
from torchcsc.ops.geometry import Geometry
from torchcsc.ops.gram import CORRELATE, FEW_CHANNELS, is_small
from torchcsc.ops.scales import stack_scales, widest

SYNTHESISE = (functional.conv_transpose1d, functional.conv_transpose2d, functional.conv_transpose3d)
# With up to this many channels, a CPU convolves faster in the channels-last memory format.
CHANNELS_LAST_LIMIT = 16


def suits_convolution(channels: int, kernel: tuple[int, ...], geometry: Geometry) -> bool:
    return channels * geometry.phases > FEW_CHANNELS and is_small(kernel)


def is_first_layer(request: Request) -> bool:
    """Return whether 3×3 filters on several channels are trained, as in a network's first layer.

    Its codes are dense, and the tiled kernel's gradient pays for each one that is not zero.
    """
    return request.recording and request.signal.shape[1] > 1 and widest(request.scales) == (3, 3)


class ConvBank(Bank):
    """Convolves on the periodic grid, which must hold the filters, or only within ``frame``."""

    name = "conv"

    @classmethod
    def obstacle(cls, request: Request) -> str | None:
        extent, grid = request.geometry.extent(widest(request.scales)), request.signal.shape[2:]
        if request.frame is None and any(k > n for k, n in zip(extent, grid, strict=True)):
            return f"it needs filters no wider than the grid {tuple(grid)}, got {extent}"
        return None

    @classmethod
    def suits(cls, request: Request) -> bool:
        small = suits_convolution(request.signal.shape[1], widest(request.scales), request.geometry)
        return small or is_first_layer(request) or request.frame is not None

    def __init__(self, request: Request) -> None:
        geometry, frame, grid = request.geometry, request.frame, tuple(request.signal.shape[2:])
        self.filters, ndim = stack_scales(request.scales), len(grid)
        self.periodic, stride = frame is None, geometry.stride[-ndim:]
        window = frame or Window(grid, (0,) * ndim, grid)
        self.grid, dilation = geometry.of_codes(window).grid, geometry.dilation[-ndim:]
        padding, self.uncovered = [], []
        self.widths: list[int] = []  # what the convolution's own padding does not cover
        for axis, k in enumerate(self.filters.shape[2:]):
            # How far the filters of the first and the last code reach beyond the image.
            before = window.offset[axis] + k // 2 * dilation[axis]
            span = window.grid[axis] - stride[axis] + (k - 1) * dilation[axis] + 1
            after = span - before - window.size[axis]
            padding.append(0 if self.periodic else max(min(before, after), 0))
            self.uncovered.append(max(-after, 0))
            self.widths[:0] = before - padding[-1], max(after, 0) - padding[-1]
        self.options: dict[str, Any] = {"stride": stride, "padding": padding, "dilation": dilation}
        self.options["groups"] = geometry.groups
        self.flipped = None
        # With many output channels, a plain convolution is faster than a transposed one, unless
        # the codes would have to be wrapped for it.
        if not self.periodic and geometry.phases == 1 and self.filters.shape[1] > FEW_CHANNELS:
            grouped = self.filters.unflatten(0, (geometry.groups, -1)).transpose(1, 2)
            self.flipped = grouped.flatten(0, 1).flip(last_axes(ndim)).contiguous()

    def zeros(self, like: Tensor, filters: int) -> Codes:
        return (like.new_zeros(()).expand(len(like), filters, *self.grid),)

    def join(self, codes: Codes) -> Tensor:
        return codes[0].contiguous()

    def shrink(
        self, codes: Codes, p: Codes, q: Tensor, shrinkage: Shrinkage, measure: bool
    ) -> Shrunk:
        kappa = shrinkage.kappa
        if len(kappa) == 1:  # The filters are smaller than the codes.
            target = self._correlate(q, self.filters * kappa.transpose(0, 1)).add_(p[0])
        else:
            target = p[0].addcmul(kappa, self._correlate(q, self.filters))
        new = shrinkage.apply(target, codes[0])
        return Shrunk(
            (new,),
            (relax(p[0], new, shrinkage.relaxation),),
            self.synthesise(new, q).contiguous(),
            squared_distance(new, p[0]) if measure else None,
        )

    def _correlate(self, image: Tensor, filters: Tensor) -> Tensor:
        if any(self.widths):
            image = (wrapped if self.periodic else functional.pad)(image, self.widths)
        if image.ndim == 4 and image.is_cpu and image.shape[1] <= CHANNELS_LAST_LIMIT:
            image = image.contiguous(memory_format=torch.channels_last)
        return CORRELATE[image.ndim - 3](image, filters, **self.options)

    def analyse(self, image: Tensor, filters: int) -> Tensor:
        return self._correlate(image.to(self.filters.dtype), self.filters)

    def synthesise(self, codes: Tensor, like: Tensor) -> Tensor:
        options, rank = self.options, codes.ndim - 3
        if self.flipped is None:
            image = SYNTHESISE[rank](codes, self.filters, output_padding=self.uncovered, **options)
        else:
            axes = zip(self.flipped.shape[2:], options["dilation"], options["padding"], strict=True)
            options = options | {"padding": [(k - 1) * step - width for k, step, width in axes]}
            image = CORRELATE[rank](codes, self.flipped, **options)
        if not any(self.widths):
            return image
        if self.periodic:
            return folded(image, self.widths)
        return functional.pad(image, [-width for width in self.widths])
