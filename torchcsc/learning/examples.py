"""What a dictionary is learned from: a folder of photographs, or signals with their masks."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsc import checks
from torchcsc.learning.images import random_crop, read_channels, usable_images


class Examples:
    """Draws batches of crops, which all have ``channels`` channels and the same ``size``.

    Crops are ``crop`` wide, and those of 1-D signals are at least ``least_length`` long. Along an
    axis where some signal is shorter than that, they have the length of that signal.
    """

    def __init__(
        self, source: Any, masks: Any, crop: int, colour: bool, least_length: int = 0
    ) -> None:
        self.paths = []
        self.size: tuple[int, ...] = (crop, crop)
        if isinstance(source, str | os.PathLike):
            if masks is not None:
                raise ValueError("masks go with tensors; read the folder's images with read_image")
            self.paths, self.channels = usable_images(source, crop), 3 if colour else 1
            return
        masks = [None] * len(source) if masks is None else masks
        if not len(source) or len(masks) != len(source):
            raise ValueError(
                f"expected signals and a mask each, got {len(source)} and {len(masks)}"
            )
        self.pairs = [with_mask("images", *pair) for pair in zip(source, masks, strict=True)]
        if not any(mask.any() for _, mask in self.pairs):
            raise ValueError("no sample of the signals is observed: all are masked or NaN")
        shapes = [pair.shape[1:] for pair in self.pairs]
        if len({(len(shape), shape[0]) for shape in shapes}) > 1:
            raise ValueError("the signals differ in their channels or their number of axes")
        self.channels, *sizes = map(min, zip(*shapes, strict=True))
        if len(sizes) == 1:
            crop = max(crop, least_length)
        self.size = tuple(min(size, crop) for size in sizes)

    def draw(
        self, count: int, random: np.random.Generator, device: torch.device | str
    ) -> tuple[Tensor, Tensor | None]:
        """Return ``count`` crops and their mask, or None for the mask if it is 1 everywhere.

        Only photographs are turned and mirrored.
        """
        chosen = random.integers(len(self.paths or self.pairs), size=count)
        if self.paths:
            images = (read_channels(self.paths[i], self.channels) for i in chosen)
            crops = torch.stack([random_crop(x, self.size[0], random) for x in images])
            return crops.to(device), None
        parts = torch.stack([random_part(self.pairs[i], self.size, random) for i in chosen])
        crops, mask = parts.to(device).unbind(1)
        return crops, None if (mask == 1).all() else mask


def random_part(signal: Tensor, size: Sequence[int], random: np.random.Generator) -> Tensor:
    """Return a random part of the signal that is at most ``size`` along the last axes."""
    for axis, wanted in zip(range(-len(size), 0), size, strict=True):
        length = min(wanted, signal.shape[axis])
        signal = signal.narrow(axis, int(random.integers(signal.shape[axis] - length + 1)), length)
    return signal


def with_mask(name: str, given: Any, mask: Any) -> Tensor:
    """Stack a signal ``(channels, *size)`` and its mask. Both are zero where the signal is NaN."""
    signal = checks.as_tensor(name, given).detach().float()
    if not 2 <= signal.ndim <= 4 or not signal.numel():
        raise ValueError(
            f"each signal must have channels and 1 to 3 more axes, got shape {tuple(signal.shape)}"
            "; pass one recording of shape (channels, length) as [recording]"
        )
    missing = signal.isnan()
    signal, mask = checks.observed(name, signal.masked_fill(missing, 0), mask)
    return torch.stack([signal, ~missing * (signal.new_ones(()) if mask is None else mask)])
