"""The code steps of the models for photographs: shrinkage that a small U-Net controls."""

from itertools import pairwise
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchcsc.models.blocks import Residual
from torchcsc.models.photo.coder_ends import fastest
from torchcsc.models.photo.pyramid import WINDOW, Band, Pyramid
from torchcsc.ops.statistics import local_mean
from torchcsc.unrolling.frame import FILTERS, SMOOTH

CONDITIONING = 11  # maps: image, change and residual in colour, the mask and the clipping
WEIGHT_MAPS = 3
FIRST_THRESHOLD = 0.7  # of an untrained stage, in units of the error
SMOOTH_THRESHOLD = 0.3  # the unit of the mean colours' thresholds, over that of their shifts
MOST_GROWTH = 2.0  # the most that a code may be, over its correlation, before the last stage
MEMORY = 0.7  # the share of its features that a stage hands to the next


class Coded(NamedTuple):
    codes: Tensor
    log_weights: Tensor  # of the samples, for the next data step
    context: list[Tensor]  # features at a half, a quarter and an eighth of the image's size


class Conditioning(NamedTuple):
    """Full-size maps that the network sees beside the codes."""

    images: tuple[Tensor, ...]  # grey or in colour; each is scaled and passes through a softsign
    scales: Tensor  # (batch, images)
    flags: Tensor


class Coder(nn.Module):
    """Turns a correlation ``d`` into ``soft(d + s, t)``, where a U-Net sets ``s`` and ``t``."""

    smooth_threshold = 0.0  # The maps of the mean colour are only shifted.

    def __init__(self, width: int, last: bool) -> None:
        super().__init__()
        widths = (width, 3 * width // 2, 2 * width)
        self.from_codes = nn.Conv2d(FILTERS, width, 1)
        self.from_magnitudes = nn.Conv2d(FILTERS, width, 1, bias=False)
        self.from_conditioning = nn.Conv2d(CONDITIONING, width, 2, stride=2, bias=False)
        self.blocks = nn.ModuleList(Residual(n) for n in (width, *widths[::-1]))
        steps = list(pairwise(widths))
        self.down = nn.ModuleList(nn.Conv2d(a, b, 2, stride=2) for a, b in steps)
        self.up = nn.ModuleList(nn.ConvTranspose2d(b, a, 2, stride=2) for a, b in steps)
        self.to_shifts, self.to_thresholds = (nn.Conv2d(width, FILTERS, 1) for _ in range(2))
        self.to_log_weights = nn.Identity() if last else nn.Conv2d(width, WEIGHT_MAPS, 1)
        for head in (self.to_shifts, self.to_thresholds, self.to_log_weights):
            for parameter in head.parameters():
                nn.init.zeros_(parameter)

    def forward(
        self, dense: Tensor, unit: Tensor, seen: Conditioning, bias: Tensor, context: list[Tensor]
    ) -> Coded:
        """Shrink ``dense``, the analysis of the image, which this may overwrite.

        ``unit`` is about the error of each code map.
        """
        means = _local_means(dense)
        features = self._unet(self._read(dense, means, unit, seen, bias, context), context, [])
        codes = self._shrunk(dense, features[0], unit, means[:, :0], means[:, :0], 0.0)
        return Coded(codes, self.to_log_weights(features[0]), features)

    def thresholds(self, dense: Tensor, fine: Tensor, unit: Tensor) -> Tensor:
        """Return the threshold of each code, given the finest features."""
        return self.to_thresholds(fine).add_(FIRST_THRESHOLD).abs() * self._threshold_unit(unit)

    def _read(
        self,
        dense: Tensor,
        means: Tensor,
        unit: Tensor,
        seen: Conditioning,
        bias: Tensor,
        context: list[Tensor],
    ) -> Tensor:
        """Compute the first features, for which the mean colours lose their local ``means``."""
        layers = self.from_codes, self.from_magnitudes, self.from_conditioning
        weights = torch.cat([layer.weight.flatten(1) for layer in layers], dim=1)
        bias, previous = (
            bias.flatten(1) + cast(Tensor, self.from_codes.bias),
            context[0] if context else None,
        )
        ends = fastest(len(weights), dense, unit, bias, weights, *seen.images, *seen[1:], *context)
        maps = list(seen.images), seen.scales, seen.flags
        return ends.read_codes(dense, unit, means, *maps, weights, bias, previous, MEMORY)

    def _unet(self, first: Tensor, context: list[Tensor], added: list[Tensor]) -> list[Tensor]:
        """Return features at three scales. Any ``added`` ones enter at the two coarser scales."""

        def descended(features: Tensor, level: int) -> Tensor:
            features = self.down[level](features)
            features = features.add_(context[level + 1], alpha=MEMORY) if context else features
            return features.add_(added[level]) if added else features

        fine = self.blocks[0](first)
        middle = descended(fine, 0)
        coarse = self.blocks[1](descended(middle, 1))
        middle = self.blocks[2](self.up[1](coarse).add_(middle))
        return [self.blocks[3](self.up[0](middle).add_(fine)), middle, coarse]

    def _shrunk(
        self, dense: Tensor, fine: Tensor, unit: Tensor, before: Tensor, after: Tensor, bound: float
    ) -> Tensor:
        heads: Any = self.to_shifts, self.to_thresholds
        weights = torch.cat([head.weight.flatten(1) for head in heads])
        bias = torch.cat([heads[0].bias, heads[1].bias + FIRST_THRESHOLD])
        given = dense, fine, weights, bias, torch.cat([unit, self._threshold_unit(unit)], dim=1)
        return fastest(fine.shape[1], *given, before, after).shrink_codes(
            *given, before, after, bound
        )

    def _threshold_unit(self, unit: Tensor) -> Tensor:
        return torch.cat([self.smooth_threshold * unit[:, :SMOOTH], unit[:, SMOOTH:]], dim=1)


class ClampedCoder(Coder):
    """Also clamps each code between zero and ``step · d``, so that it keeps the sign of ``d``.

    The maps of the mean colour are shrunk band by band: the finest here, and two coarser ones by a
    ``Pyramid``.
    """

    smooth_threshold = SMOOTH_THRESHOLD

    def __init__(self, width: int, last: bool) -> None:
        super().__init__(width, last)
        self.step = 1.0 if last else MOST_GROWTH
        self.bands = Pyramid(Band(n) for n in (3 * width // 2, 2 * width))

    def forward(
        self, dense: Tensor, unit: Tensor, seen: Conditioning, bias: Tensor, context: list[Tensor]
    ) -> Coded:
        means = _local_means(dense)
        details, first = (
            self.bands.details(means, unit),
            self._read(dense, means, unit, seen, bias, context),
        )
        features = self._unet(first, context, self.bands.features(details))
        shrunk_means = means - self.bands.removed(details, features[1:], unit)
        codes = self._shrunk(dense, features[0], unit, means, shrunk_means, self.step)
        return Coded(codes, self.to_log_weights(features[0]), features)

    def thresholds(self, dense: Tensor, fine: Tensor, unit: Tensor) -> Tensor:
        """Return the ``τ`` for which each code of the last stage is ``soft(d, τ)``.

        It is zero for the mean colours, whose bands are thresholded and not their codes.
        """
        applied = super().thresholds(dense, fine, unit) - self.to_shifts(fine) * unit * dense.sign()
        return functional.pad(applied[:, SMOOTH:].relu(), (0, 0, 0, 0, SMOOTH, 0))


def _local_means(dense: Tensor) -> Tensor:
    return local_mean(dense[:, :SMOOTH].contiguous(), WINDOW)
