"""Multiscale dictionaries: groups of filters of one size, or one tensor that holds them all."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchcsc.ops.boundary import Window

Scales = tuple[Tensor, ...]  # each (filters, channels, *kernel)
Layout = tuple[tuple[int, tuple[int, ...]], ...]  # (filters, kernel) of each scale


def layout_of(scales: Sequence[Tensor]) -> Layout:
    return tuple((len(scale), tuple(scale.shape[2:])) for scale in scales)


def centred(kernel: Sequence[int], canvas: Sequence[int]) -> Window:
    """Return the place of a kernel on a larger canvas with the same origin."""
    offset = tuple(c // 2 - k // 2 for c, k in zip(canvas, kernel, strict=True))
    return Window(tuple(kernel), offset, tuple(canvas))


def widest(scales: Sequence[Tensor]) -> tuple[int, ...]:
    return tuple(max([scale.shape[axis] for scale in scales]) for axis in range(2, scales[0].ndim))


def stack_scales(scales: Sequence[Tensor]) -> Tensor:
    """Pad every filter to the widest size, without moving its origin."""
    canvas = widest(scales)
    return torch.cat([centred(scale.shape[2:], canvas).pad(scale) for scale in scales])


def split_scales(stacked: Tensor, layout: Layout) -> Scales:
    """Undo ``stack_scales``. No gradient reaches the padding, so it stays zero in training."""
    groups = stacked.split([count for count, _ in layout])
    return tuple(
        centred(kernel, stacked.shape[2:]).crop(group)
        for group, (_, kernel) in zip(groups, layout, strict=True)
    )


def energies(scales: Sequence[Tensor]) -> Tensor:
    """Return the squared norm of each filter."""
    return torch.cat([scale.square().flatten(1).sum(1) for scale in scales])


def unit_norm(filters: Tensor) -> Tensor:
    if filters.is_complex():  # Apple's MPS has no complex norm.
        return torch.view_as_complex(unit_norm(torch.view_as_real(filters.resolve_conj())))
    return torch.nn.functional.normalize(filters.flatten(1), dim=1).view_as(filters)
