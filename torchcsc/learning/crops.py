"""Images that stay on the training device, where a whole batch of crops is gathered at once."""

import math
from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchcsc.learning.examples import random_part
from torchcsc.learning.images import read_channels

MOST_SAMPLES = 2**28  # Of a larger folder, a random part of each image is held.
# For each crop: its image, its first pixel there, and the steps to its next row and next column.
Places = Tensor


def place_crop(sizes: Sequence[tuple[int, int]], crop: int, random: np.random.Generator) -> Places:
    """Choose among images of these sizes, and then a square and one of its eight orientations."""
    number = int(random.integers(len(sizes)))
    first, steps = 0, [sizes[number][1], 1]
    for axis, length in enumerate(sizes[number]):
        first += steps[axis] * int(random.integers(length - crop + 1))
        if random.random() < 0.5:
            first, steps[axis] = first + steps[axis] * (crop - 1), -steps[axis]
    return torch.tensor([number, first, *random.permutation(steps)])


class ImageBank:
    """Holds images ``(C, H, W)`` of any sizes in one tensor, on the device that last asked."""

    def __init__(self, images: Sequence[Tensor]) -> None:
        self.sizes = [(image.shape[1], image.shape[2]) for image in images]
        self.pixels = torch.cat([image.flatten(1) for image in images], dim=1)
        self.starts = torch.tensor([0, *accumulate(map(math.prod, self.sizes))])
        self.moments = torch.stack([torch.stack([image.mean(), image.var()]) for image in images])

    @classmethod
    def of_files(cls, paths: Sequence[Path], channels: int, crop: int) -> Self:
        width = max(math.isqrt(MOST_SAMPLES // (channels * len(paths))), crop)
        random, images = np.random.default_rng(0), (read_channels(x, channels) for x in paths)
        return cls([random_part(image, (width, width), random).clone() for image in images])

    def crops(self, places: Places, crop: int) -> tuple[Tensor, Tensor]:
        """Return the crops ``(B, C, crop, crop)``, and the mean and variance of their images."""
        held = self.pixels, self.starts, self.moments
        self.pixels, self.starts, self.moments = (x.to(places.device) for x in held)
        number, first, row, column = places[:, :, None, None].unbind(1)
        steps = torch.arange(crop, device=places.device)
        index = self.starts[number] + first + row * steps[:, None] + column * steps
        return self.pixels[:, index].transpose(0, 1), self.moments[places[:, 0]]
