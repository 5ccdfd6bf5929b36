"""Restoring images under a memory budget: tile by tile, with overlap and cross-fades."""

import math
from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsc.deblur.planes import Planes, Restorer
from torchcsc.runtime import free_memory, has_values
from torchcsc.unrolled.photo.observation import CELL

DEFAULT_MEMORY = 2**29
Progress = Callable[[float], object]
FADE = 16  # pixels over which neighbouring tiles are blended


class Span(NamedTuple):
    """A tile's extent along one axis, and its share of the result at each position."""

    extent: slice
    share: Tensor


def restore_in_tiles(
    restorer: Restorer,
    planes: Planes,
    memory: int | None,
    progress: Progress | None,
) -> Tensor:
    """Take as many whole images at once as ``memory`` allows, or else one tile at a time."""
    images = planes.images
    size = (images.shape[2], images.shape[3])
    maps, border, margin = restorer.footprint(planes)
    pixel_bytes = maps * restorer.dtype.itemsize
    least = math.prod(min(n, 2 * margin + 4 * FADE) + border for n in size) * pixel_bytes
    if memory is None:
        free = free_memory(restorer.device) if has_values(images) else None
        memory = max(min(DEFAULT_MEMORY, (free or 2 * DEFAULT_MEMORY) // 2), 3 * least)
    if memory < least:
        raise MemoryError(
            f"memory is {memory / 1e6:.1f} MB, but the smallest tile for this PSF and model needs "
            f"{least / 1e6:.1f} MB; raise memory"
        )
    pixels = memory // pixel_bytes
    together = max(pixels // math.prod(n + border for n in size), 1)
    counts = _plan(size, pixels, margin, border)
    spans = [list(_spans(n, count, margin, images)) for n, count in zip(size, counts, strict=True)]
    jobs = list(product(range(0, len(images), together), *spans))
    result = torch.zeros_like(images)
    for done, (first, down, across) in enumerate(jobs, start=1):
        chosen = slice(first, first + together)
        tile = planes.tile(chosen, down.extent, across.extent).to(restorer.device, restorer.dtype)
        sharp = restorer.restore(tile).to(result.device)
        result[chosen, :, down.extent, across.extent] += sharp * (
            down.share[:, None] * across.share
        )
        if progress is not None:
            progress(done / len(jobs))
    return result


def progress_within(progress: Progress | None, start: float, end: float) -> Progress | None:
    """For a part of the work, which takes ``progress`` from ``start`` to ``end``."""
    return progress and (lambda done: progress(start * (1 - done) + end * done))


def _plan(size: tuple[int, int], pixels: int, margin: int, border: int) -> tuple[int, int]:
    """The counts of tiles down and across that do the least work with ``pixels`` in each."""

    def options(length: int) -> list[tuple[int, int]]:
        counts = range(1, max(length // (2 * FADE), 1) + 1)
        extra = 2 * margin + FADE
        return [(n, min(length, math.ceil(length / n) + extra) + border) for n in counts]

    plans = [
        (max(height * width - pixels, 0), rows * height * columns * width, rows, columns)
        for (rows, height), (columns, width) in product(*map(options, size))
    ]
    return min(plans)[2:]


def _spans(length: int, count: int, margin: int, like: Tensor) -> Iterator[Span]:
    reach = margin + FADE // 2
    for index in range(count):
        begin, end = length * index // count, length * (index + 1) // count
        # Whole cells, so that those of the networks line up from tile to tile.
        extent = slice(max(begin - reach, 0) // CELL * CELL, min(end + reach, length))
        place = torch.arange(extent.start, extent.stop, device=like.device, dtype=like.dtype) + 0.5
        share = torch.ones_like(place)
        if index > 0:
            share = share * ((place - begin) / FADE + 0.5).clamp(0, 1)
        if index < count - 1:
            share = share * ((end - place) / FADE + 0.5).clamp(0, 1)
        yield Span(extent, share)
