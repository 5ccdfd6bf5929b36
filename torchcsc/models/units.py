"""Converting between the caller's units and the working units that a model was trained in."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchcsc.models.restorer import Options
from torchcsc.ops.statistics import average, highest, lowest, magnitude, per_sample
from torchcsc.runtime import has_values

CONTRAST = 0.2  # Trained models see images of zero mean and this standard deviation.
END_WEIGHT = 0.03  # of the highest and lowest samples; not 0, since a drawing may have no others


class Units(NamedTuple):
    """``working = (given − offset) / scale``, for each image of a batch."""

    offset: Tensor
    scale: Tensor

    @classmethod
    def standard(cls, images: Tensor, mask: Tensor | None, least: Tensor | None) -> Self:
        """Standardise to zero mean and ``CONTRAST``; a deviation below ``least`` counts as that."""
        return cls._from_moments(partial(average, mask=mask), images, least)

    @classmethod
    def robust(cls, images: Tensor, mask: Tensor | None, least: Tensor | None) -> Self:
        """Standardise likewise, but hardly count the samples at either end of the range.

        Those of a margin or a caption would otherwise pass for the contrast of the scene.
        """
        inner = (images > lowest(images, mask)) & (images < highest(images, mask))
        weights = images.new_ones(()).where(inner, END_WEIGHT)
        total = average(weights, mask)
        return cls._from_moments(
            lambda values: average(weights * values, mask) / total, images, least
        )

    @classmethod
    def _from_moments(
        cls, mean_of: Callable[[Tensor], Tensor], images: Tensor, least: Tensor | None
    ) -> Self:
        mean = mean_of(images)
        unit = magnitude(images)
        variance = mean_of(((images - mean) / unit).square())
        deviation = unit * (variance + torch.finfo(images.dtype).eps ** 4).sqrt()
        deviation = deviation if least is None else deviation.maximum(per_sample(least, mean))
        return cls(mean, deviation.clamp_min(torch.finfo(images.dtype).tiny) / CONTRAST)

    @classmethod
    def spanning(cls, images: Tensor, mask: Tensor | None) -> Self:
        """Map the range of the observed samples to [0, 1]."""
        low, high = lowest(images, mask), highest(images, mask)
        return cls(low, torch.where(high > low, high - low, 1))

    def to_working(self, images: Tensor, dtype: torch.dtype, mask: Tensor | None = None) -> Tensor:
        """Convert images to working units and ``dtype``, with zeros where the mask is zero."""
        # The offset goes first, so that a narrower type keeps all its digits for the detail.
        centred = images - self.offset
        if mask is not None:
            centred = centred.masked_fill_(mask == 0, 0)
        return centred.div_(self.scale).to(dtype)

    def from_working(self, images: Tensor) -> Tensor:
        return torch.addcmul(self.offset, images.to(self.offset), self.scale)


def white_of(high: Tensor, options: Options) -> Tensor:
    """Return the level of white in images that reach ``high``; floats may have any range."""
    if options.white is not None and options.white > 1:
        return torch.full_like(high, options.white)
    if options.linear_light and options.white and has_values(high) and high.max() > 2:
        raise ValueError(f"linear light needs sRGB values in [0, 1], but they reach {high.max():g}")
    return torch.where(high <= 2, 1, torch.where(high <= 300, 255, high / 2))
