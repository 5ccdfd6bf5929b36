"""Work on single pixels, done a few rows at a time so that its many passes stay in cache."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcsc.runtime import has_values

STRIP = 2**17  # samples of the first map


def in_strips(function: Callable[..., Tensor], *maps: Tensor) -> Tensor:
    """Compute ``function(*maps)`` in strips along axis 2, whose positions must be independent."""
    first = maps[0]
    if first.numel() < 4 * STRIP or not (first.is_cpu and has_values(first)):
        return function(*maps)
    rows = max(first.shape[2] * STRIP // first.numel(), 1)
    strips = zip(*(x.split(rows, 2) for x in maps), strict=True)
    return torch.cat([function(*strip) for strip in strips], dim=2)
