"""The prior of the photograph model: a small U-Net that shifts and thresholds the codes."""

from itertools import pairwise
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from torchcsc.kernel import network
from torchcsc.models.blocks import Residual, softsign
from torchcsc.models.photo.pyramid import WINDOW, Band, Pyramid
from torchcsc.ops.shrinkage import soft_threshold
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

    def maps(self) -> Tensor:
        pairs = zip(self.images, self.scales[..., None, None].split(1, dim=1), strict=True)
        limited = [softsign(image * scale).expand(-1, 3, -1, -1) for image, scale in pairs]
        return torch.cat([*limited, self.flags], dim=1)

    def planes(self) -> list[Tensor]:
        """Return each channel of ``maps`` as it is before the scale and the softsign."""
        colours = (image.expand(-1, 3, -1, -1) for image in self.images)
        return [plane for maps in (*colours, self.flags) for plane in maps.unbind(1)]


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

        previous = context[0] if context else None
        fine = self.blocks[0](self._read(dense, means, unit, conditioning, bias, previous))
        middle = descended(fine, 0)
        coarse = self.blocks[1](descended(middle, 1))
        middle = self.blocks[2](self.up[1](coarse).add_(middle))
        fine = self.blocks[3](self.up[0](middle).add_(fine))
        both = None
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
        previous: Tensor | None,
    ) -> Tensor:
        """Compute the first features, for which the mean colours lose their local ``means``."""
        if self._fused(dense, unit, bias, *conditioning.images, *conditioning[1:]):
            layers = self.from_codes, self.from_magnitudes, self.from_conditioning
            weights = torch.cat([layer.weight.flatten(1) for layer in layers], dim=1)
            bias = bias.flatten(1) + cast(Tensor, self.from_codes.bias)
            seen = conditioning.planes(), conditioning.scales.repeat_interleave(3, 1)
            return network.read_codes(dense, unit, means, *seen, weights, bias, previous, MEMORY)
        scaled = dense * (1 / unit)
        scaled[:, :SMOOTH] -= means / unit[:, :SMOOTH]
        scaled = softsign(scaled)
        fine = self.from_codes(scaled).add_(self.from_magnitudes(scaled.abs()))
        maps = conditioning.maps().contiguous(memory_format=torch.channels_last)
        fine = fine.add_(self.from_conditioning(maps)).add_(bias)
        return fine if previous is None else fine.add_(previous, alpha=MEMORY)

    def _shrunk(
        self, dense: Tensor, means: tuple[Tensor, Tensor] | None, fine: Tensor, unit: Tensor
    ) -> Tensor:
        """Return the codes. ``means`` are those of a sparse model, before and after its pyramid."""
        if self._fused(dense, fine, unit):
            heads: Any = self.to_shifts, self.to_thresholds
            weights = torch.cat([head.weight.flatten(1) for head in heads])
            bias = torch.cat([heads[0].bias, heads[1].bias + FIRST_THRESHOLD])
            units = torch.cat([unit, self._threshold_unit(unit)], dim=1)
            bound = self.step if self.sparse else 0
            return network.shrink_codes(dense, fine, weights, bias, units, means, bound)
        if means is None:
            shifted = dense.addcmul(self.to_shifts(fine), unit)
            return soft_threshold(shifted, self.thresholds(fine, unit))
        dense = dense.clone()
        dense[:, :SMOOTH] -= means[0]
        signed = ((self.step - 1) * dense).addcmul(self.to_shifts(fine), -unit)
        threshold = self.thresholds(fine, unit).addcmul(signed, dense.detach().sign())
        codes = soft_threshold(self.step * dense, threshold.relu()).clone()
        codes[:, :SMOOTH] += means[1]
        return codes

    def _threshold_unit(self, unit: Tensor) -> Tensor:
        smooth = (torch.arange(FILTERS, device=unit.device) < SMOOTH).view(-1, 1, 1)
        return torch.where(smooth, SMOOTH_THRESHOLD * self.sparse * unit, unit)

    def _fused(self, *tensors: Tensor) -> bool:
        whole = self.from_codes.out_channels % network.CHANNELS == 0
        return whole and network.suits(*tensors, *self.parameters())
