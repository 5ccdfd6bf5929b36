"""Regular patterns of samples, and what keeping only those does to a spectrum."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchcsc.ops.boundary import Window
from torchcsc.ops.fourier import last_axes


class Sampling(NamedTuple):
    """The samples of a periodic grid that are measured."""

    pattern: Tensor  # one period: (channels or 1, *period)
    mask: Tensor  # the pattern, repeated over the grid

    def is_lattice(self) -> bool:
        """Tell whether every channel keeps the same one sample of each period."""
        return len(self.pattern) == 1


def tiled(pattern: Tensor, size: Sequence[int]) -> Tensor:
    """Repeat ``(channels, *period)`` to fill ``(1, channels, *size)``."""
    counts = [-(-n // period) for n, period in zip(size, pattern.shape[1:], strict=True)]
    return Window(tuple(size), (0,) * len(size), ()).crop(pattern.repeat(1, 1, *counts))


def whole_spectrum(half: Tensor, grid: Sequence[int]) -> Tensor:
    """Complete the half spectrum of a real signal by its symmetry."""
    mirrored = half[..., 1 : (grid[-1] + 1) // 2].flip(last_axes(len(grid))).conj()
    for axis in last_axes(len(grid))[:-1]:
        mirrored = mirrored.roll(1, axis)
    return torch.cat([half, mirrored], dim=-1)


def aliased(half: Tensor, grid: Sequence[int], period: Sequence[int]) -> Tensor:
    """Average a half spectrum over the frequencies that a lattice cannot tell apart.

    The result is the response of that filter between the samples of the lattice.
    """
    whole = whole_spectrum(half, grid)
    for axis, count in zip(last_axes(len(grid)), period, strict=True):
        whole = whole.unflatten(axis, (count, -1)).mean(axis - 1)
    for axis, count in zip(last_axes(len(grid)), period, strict=True):
        whole = torch.cat([whole] * count, dim=axis)  # Apple's MPS tiles no complex tensor.
    return whole[..., : half.shape[-1]]


def cubic_kernel(x: Tensor) -> Tensor:
    """Return the weights of bicubic interpolation (Keys, 1981) at the distances ``x``."""
    x = x.abs()
    near, far = (1.5 * x - 2.5) * x * x + 1, (1 - x) * (x - 2) ** 2 / 2
    return torch.where(x < 1, near, far * (x < 2))


def sample_planes(images: Tensor, pattern: Tensor) -> Tensor:
    """Gather the samples that a pattern keeps into small planes, one for each channel and phase.

    The images hold whole periods. ``pattern`` is on the CPU, so that nothing waits for a device.
    """
    phases = functional.pixel_unshuffle(images, pattern.shape[1])
    return torch.stack([phases[:, index] for index in _kept(pattern, images.shape[1])], dim=1)


def from_sample_planes(planes: Tensor, pattern: Tensor, channels: int) -> Tensor:
    """Undo ``sample_planes``, with zeros between the samples."""
    phases = planes.new_zeros(len(planes), channels * pattern[0].numel(), *planes.shape[2:])
    for index, plane in zip(_kept(pattern, channels), planes.unbind(1), strict=True):
        phases[:, index] = plane
    return functional.pixel_shuffle(phases, pattern.shape[1])


def sampling_on(pattern: Tensor, like: Tensor) -> Sampling:
    """Lay a pattern from the CPU over the images ``like``, with no copy that ends a CUDA graph."""
    period = like.new_zeros(pattern.numel())
    for index in _kept(pattern, len(pattern)):
        period[index].fill_(1)
    period = period.view(pattern.shape)
    return Sampling(period, tiled(period, like.shape[2:]))


def _kept(pattern: Tensor, channels: int) -> list[int]:
    return pattern.expand(channels, -1, -1).flatten().nonzero()[:, 0].tolist()
