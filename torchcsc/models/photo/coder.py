"""The prior of the photograph model: a small U-Net that shifts and thresholds the codes."""

from itertools import pairwise
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from torchcsc.models.blocks import Residual
from torchcsc.models.photo.coder_ends import fastest
from torchcsc.models.photo.pyramid import WINDOW, Band, Pyramid
from torchcsc.ops.statistics import local_mean
from torchcsc.unrolling.frame import FILTERS, SMOOTH

CONDITIONING = 11  # maps: image, change and residual in colour, the mask and the clipping
WEIGHT_MAPS = 3
FIRST_THRESHOLD = 0.7  # of an untrained stage, in units of the error
SMOOTH_THRESHOLD = 0.3  # the unit of the mean colours' thresholds, over that of their shifts
LONGEST_STEP = 2.0  # ISTA's limit for a tight frame. The last stage takes a step of 1.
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
    """Soft thresholding, with each code's threshold ``t`` and shift ``s`` set by a small U-Net.

    If ``sparse``, the network sets only thresholds. A correlation ``d`` of the image with a filter
    gives the code ``soft(g·d, τ)``, which is a step of length ``g`` of ISTA on a weighted ℓ1 norm,
    with the threshold ``τ = max((g − 1)|d| + t − s·sign(d), 0)``. The maps of the mean colour are
    then penalised too: their finest band here, and two coarser ones by a ``Pyramid``.
    """

    sparse, step = False, 1.0  # Pickles from before these existed fall back on them.

    def __init__(self, width: int, last: bool, sparse: bool = False) -> None:
        super().__init__()
        self.sparse, self.step = sparse, 1.0 if last else LONGEST_STEP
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
        if sparse:
            self.bands = Pyramid(Band(n) for n in widths[1:])

    def forward(
        self,
        dense: Tensor,
        unit: Tensor,
        conditioning: Conditioning,
        bias: Tensor,
        context: list[Tensor],
    ) -> Coded:
        """Shrink ``dense``, the analysis of the image, which this may overwrite.

        ``unit`` is about the error of each code map.
        """
        means = local_mean(dense[:, :SMOOTH].contiguous(), WINDOW)
        details = self.bands.details(means, unit) if self.sparse else []
        from_bands = self.bands.features(details) if self.sparse else []

        def descended(features: Tensor, level: int) -> Tensor:
            features = self.down[level](features)
            features = features.add_(context[level + 1], alpha=MEMORY) if context else features
            return features.add_(from_bands[level]) if from_bands else features

        fine = self.blocks[0](self._read(dense, means, unit, conditioning, bias, context))
        middle = descended(fine, 0)
        coarse = self.blocks[1](descended(middle, 1))
        middle = self.blocks[2](self.up[1](coarse).add_(middle))
        fine = self.blocks[3](self.up[0](middle).add_(fine))
        both = means[:, :0], means[:, :0]
        if self.sparse:
            both = means, means - self.bands.removed(details, (middle, coarse), unit)
        codes = self._shrunk(dense, both, fine, unit)
        return Coded(codes, self.to_log_weights(fine), [fine, middle, coarse])

    def thresholds(self, fine: Tensor, unit: Tensor) -> Tensor:
        return self.to_thresholds(fine).add_(FIRST_THRESHOLD).abs() * self._threshold_unit(unit)

    def _read(
        self,
        dense: Tensor,
        means: Tensor,
        unit: Tensor,
        conditioning: Conditioning,
        bias: Tensor,
        context: list[Tensor],
    ) -> Tensor:
        """Compute the first features, for which the mean colours lose their local ``means``."""
        layers = self.from_codes, self.from_magnitudes, self.from_conditioning
        weights = torch.cat([layer.weight.flatten(1) for layer in layers], dim=1)
        bias = bias.flatten(1) + cast(Tensor, self.from_codes.bias)
        images, scales, flags = conditioning
        ends = fastest(len(weights), dense, unit, bias, weights, *images, scales, flags, *context)
        seen, previous = (list(images), scales, flags), context[0] if context else None
        return ends.read_codes(dense, unit, means, *seen, weights, bias, previous, MEMORY)

    def _shrunk(
        self, dense: Tensor, means: tuple[Tensor, Tensor], fine: Tensor, unit: Tensor
    ) -> Tensor:
        """Return the codes. ``means`` are those of a sparse model, before and after its pyramid."""
        heads: Any = self.to_shifts, self.to_thresholds
        weights = torch.cat([head.weight.flatten(1) for head in heads])
        bias = torch.cat([heads[0].bias, heads[1].bias + FIRST_THRESHOLD])
        units = torch.cat([unit, self._threshold_unit(unit)], dim=1)
        ends = fastest(fine.shape[1], dense, fine, weights, bias, units, *means)
        return ends.shrink_codes(dense, fine, weights, bias, units, *means, self.step * self.sparse)

    def _threshold_unit(self, unit: Tensor) -> Tensor:
        smooth = (torch.arange(FILTERS, device=unit.device) < SMOOTH).view(-1, 1, 1)
        return torch.where(smooth, SMOOTH_THRESHOLD * self.sparse * unit, unit)
