"""What a dictionary is learned from: a folder of photographs, signals, or a stream of batches."""

import math
import os
from collections.abc import Iterable, Iterator, Sequence, ValuesView
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from torchcsc import checks
from torchcsc.learning.images import random_crop, read_channels, usable_images
from torchcsc.ops.boundary import Window

Crops = tuple[Tensor, Tensor | None]  # a batch and its mask, or None if that is 1 everywhere


class Examples:
    """Draws batches of crops, which all have ``channels`` channels and the same ``size``.

    Crops are ``crop`` wide, and those of 1-D signals are at least ``least_length`` long, unless all
    signals are shorter. A signal that is shorter than a crop is padded, and masked there.
    """

    def __init__(
        self, source: Any, masks: Any, crop: int, colour: bool, least_length: int = 0
    ) -> None:
        self.paths, self.stream = [], None
        self.size: tuple[int, ...] = (crop, crop)
        if isinstance(source, str | os.PathLike):
            if masks is not None:
                raise ValueError("masks go with tensors; read the folder's images with read_image")
            self.paths, self.channels = usable_images(source, crop), 3 if colour else 1
            return
        if _is_stream(source):
            if masks is not None:
                raise ValueError("masks go with a list of signals; in batches, mark gaps with NaN")
            batches = _batches_of(source)
            source = next(batches, ())  # The first batch stands for all, until learning begins.
            self.stream = chain([source], batches)
        masks = [None] * len(source) if masks is None else masks
        if not len(source) or len(masks) != len(source):
            raise ValueError(
                f"expected signals and a mask each, got {len(source)} and {len(masks)}"
            )
        self.pairs = [with_mask("images", *pair) for pair in zip(source, masks, strict=True)]
        if not any(mask.any() for _, mask in self.pairs):
            raise ValueError("no sample of the signals is observed: all are masked or NaN")
        self.channels, *sizes = map(max, zip(*(x.shape[1:] for x in self.pairs), strict=False))
        if len(sizes) == 1:
            crop = max(crop, least_length)
        self.size = tuple(min(size, crop) for size in sizes)
        self._check_alike(self.pairs)

    def draw(self, count: int, random: np.random.Generator, device: torch.device | str) -> Crops:
        """Return ``count`` random crops. Only photographs are turned and mirrored."""
        if self.paths:
            chosen = random.integers(len(self.paths), size=count)
            images = (read_channels(self.paths[i], self.channels) for i in chosen)
            crops = torch.stack([random_crop(x, self.size[0], random) for x in images])
            return crops.to(device), None
        # A signal that fills only a part of a crop is drawn so much less often.
        filled = np.array([math.prod(map(min, x.shape[2:], self.size)) for x in self.pairs])
        if filled.min() == filled.max():
            chosen = random.integers(len(filled), size=count)
        else:
            chosen = random.choice(len(filled), count, p=filled / filled.sum())
        return self._crops_of([self.pairs[i] for i in chosen], random, device)

    def batches(
        self, count: int, random: np.random.Generator, device: torch.device | str
    ) -> Iterator[Crops]:
        """Yield a stream's batches as they come, or else random ones without end."""
        for batch in self.stream or ():
            pairs = [with_mask("images", signal, None) for signal in batch]
            self._check_alike(pairs)
            yield self._crops_of(pairs, random, device)
        while self.stream is None:
            yield self.draw(count, random, device)

    def _crops_of(
        self, pairs: list[Tensor], random: np.random.Generator, device: torch.device | str
    ) -> Crops:
        parts = (random_part(pair, self.size, random) for pair in pairs)
        corner = (0,) * len(self.size)
        padded = torch.stack([Window(x.shape[2:], corner, self.size).pad(x) for x in parts])
        crops, mask = padded.to(device).unbind(1)
        return crops, None if (mask == 1).all() else mask

    def _check_alike(self, pairs: list[Tensor]) -> None:
        if any((x.shape[1], x.ndim - 2) != (self.channels, len(self.size)) for x in pairs):
            raise ValueError("the signals differ in their channels or their number of axes")


def _is_stream(source: Any) -> bool:
    """Return whether it can be iterated but not indexed, as a ``DataLoader`` or a generator."""
    indexed = hasattr(source, "__getitem__") and not isinstance(source, IterableDataset)
    return isinstance(source, Iterable) and not indexed and not isinstance(source, ValuesView)


def _batches_of(source: Iterable[Any]) -> Iterator[Any]:
    """Go through the source again and again, for as long as it gives batches. Drop their labels."""
    found = True
    while found:
        found = False
        for batch in source:
            found = True
            signals = batch[0] if isinstance(batch, tuple | list) else batch
            if not isinstance(signals, Tensor | np.ndarray) or signals.ndim < 3:
                got = getattr(signals, "shape", type(signals).__name__)
                raise TypeError(
                    f"a batch must be (B, C, *size), or a tuple that starts so; got {got}"
                )
            yield signals


def random_part(signal: Tensor, size: Sequence[int], random: np.random.Generator) -> Tensor:
    """Return a random part of the signal that is at most ``size`` along the last axes."""
    for axis, wanted in zip(range(-len(size), 0), size, strict=True):
        length = min(wanted, signal.shape[axis])
        signal = signal.narrow(axis, int(random.integers(signal.shape[axis] - length + 1)), length)
    return signal


def with_mask(name: str, given: Any, mask: Any) -> Tensor:
    """Stack a signal ``(channels, *size)`` and its mask. Both are zero at NaN and where masked."""
    if isinstance(given, np.ma.MaskedArray):
        given = np.where(np.ma.getmaskarray(given), np.nan, given.data)
    signal = checks.as_tensor(name, given).detach().float()
    if not 2 <= signal.ndim <= 4 or not signal.numel():
        raise ValueError(
            f"each signal must have channels and 1 to 3 more axes, got shape {tuple(signal.shape)}"
            "; pass one recording of shape (channels, length) as [recording]"
        )
    missing = signal.isnan()
    signal, mask = checks.observed(name, signal.masked_fill(missing, 0), mask)
    return torch.stack([signal, ~missing * (signal.new_ones(()) if mask is None else mask)])
