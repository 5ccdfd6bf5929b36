"""Stride, dilation and groups, and how each reduces to a plain convolution."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsc.ops.boundary import Window
from torchcsc.ops.fourier import fast_size


class Geometry(NamedTuple):
    """As in ``ConvTranspose2d``. The tuples are read from their ends, like spatial axes."""

    stride: tuple[int, ...] = (1, 1, 1)
    dilation: tuple[int, ...] = (1, 1, 1)
    groups: int = 1

    @property
    def phases(self) -> int:
        """The number of samples for each position of the codes."""
        return math.prod(self.stride)

    def extent(self, kernel: Sequence[int]) -> tuple[int, ...]:
        """Return the size of a dilated filter, such that its origin is still at ``size // 2``."""
        pairs = zip(kernel, self.dilation[-len(kernel) :], strict=True)
        return tuple(k * d - (d - 1) * (k % 2) for k, d in pairs)

    def spread(self, filters: Tensor) -> Tensor:
        """Return the same filters without dilation, which becomes zeros."""
        extent = self.extent(filters.shape[2:])
        if extent == filters.shape[2:]:
            return filters
        filters = stuffed(filters, self.dilation[-len(extent) :])
        return Window(extent, (0,) * len(extent), filters.shape[2:]).crop(filters)

    def ungrouped(self, filters: Tensor) -> Tensor:
        """Return filters on all channels, which are zero on those of other groups."""
        if self.groups == 1:
            return filters
        blocks = filters.unflatten(0, (self.groups, -1)).flatten(2)
        own = torch.eye(self.groups, device=filters.device, dtype=filters.dtype)
        dense = own[:, None, :, None] * blocks[:, :, None]
        return dense.reshape(len(filters), -1, *filters.shape[2:])

    def plain(self, filters: Tensor) -> Tensor:
        """Return filters at stride 1 that give the signal as ``split`` lays it out."""
        filters = self.spread(filters)
        if self.phases == 1:
            return filters
        kernel = filters.shape[2:]
        pairs = list(zip(kernel, self.stride[-len(kernel) :], strict=True))
        before = tuple(-(k // 2) % s for k, s in pairs)
        canvas = tuple(-(-(b + k) // s) * s for b, (k, s) in zip(before, pairs, strict=True))
        return self.split(Window(kernel, before, canvas).pad(filters))

    def split(self, signal: Tensor) -> Tensor:
        """Return the polyphase components: each phase of the stride becomes channels."""
        for axis in range(2 - signal.ndim, 0) if self.phases > 1 else ():
            signal = signal.unflatten(axis, (-1, self.stride[axis])).movedim(axis, 2).flatten(1, 2)
        return signal

    def merge(self, signal: Tensor) -> Tensor:
        """Undo ``split``."""
        for axis in range(-1, 1 - signal.ndim, -1) if self.phases > 1 else ():
            signal = signal.unflatten(1, (-1, self.stride[axis])).movedim(2, axis)
            signal = signal.flatten(axis - 1, axis)
        return signal

    def of_codes(self, window: Window) -> Window:
        """Return where the codes of a signal lie on their own, coarser grid."""
        strides = self.stride[-len(window.size) :]
        return Window(*(tuple(-(-n // s) for n, s in zip(x, strides, strict=True)) for x in window))

    def aligned(self, window: Window, fast: bool) -> Window:
        """Return the next larger window whose offset and grid are whole strides."""
        if self.phases == 1 and not fast:
            return window
        strides, (size, offset, grid) = self.stride[-len(window.size) :], self.of_codes(window)
        lengths = [max(g, o + n) for n, o, g in zip(size, offset, grid, strict=True)]
        lengths = [fast_size(n) if fast else n for n in lengths]
        return Window(window.size, *(_times(x, strides) for x in (offset, lengths)))

    def tight_window(self, size: Sequence[int], kernel: Sequence[int]) -> Window:
        """Return the smallest grid that holds every code whose filter touches the signal."""
        strides = self.stride[-len(size) :]
        axes = list(zip(size, self.extent(kernel), strides, strict=True))
        before = [(k - 1) // 2 // s for _, k, s in axes]
        counts = [b + (n - 1 + k // 2) // s + 1 for b, (n, k, s) in zip(before, axes, strict=True)]
        return Window(tuple(size), _times(before, strides), _times(counts, strides))


def stuffed(maps: Tensor, steps: Sequence[int]) -> Tensor:
    """Insert ``step − 1`` zeros after each sample, along the last axes."""
    for axis, step in zip(range(-len(steps), 0), steps, strict=True):
        if step > 1:
            maps = torch.stack([maps] + [torch.zeros_like(maps)] * (step - 1), dim=axis)
            maps = maps.flatten(axis - 1, axis)
    return maps


def _times(counts: Sequence[int], strides: Sequence[int]) -> tuple[int, ...]:
    return tuple(count * stride for count, stride in zip(counts, strides, strict=True))
