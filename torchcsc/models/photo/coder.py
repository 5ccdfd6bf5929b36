"""The prior of the photograph model: a small U-Net that shifts and thresholds the codes."""

from itertools import pairwise
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchcsc.kernel import network
from torchcsc.models.blocks import Residual, softsign
from torchcsc.ops.shrinkage import soft_threshold
from torchcsc.runtime import records_gradient
from torchcsc.unrolling.frame import FILTERS, SMOOTH

CONDITIONING = 11  # maps: image, change and residual in colour, the mask and the clipping
WEIGHT_MAPS = 3
FIRST_THRESHOLD = 0.7  # of an untrained stage, in units of the error
SMOOTH_THRESHOLD = 0.3  # the unit of the mean colours' thresholds, over that of their shifts
BAND_UNITS = (0.2, 0.1)  # the error of each coarser band of the mean colours, over that of a code
MEMORY = 0.7  # the share of its features that a stage hands to the next


class Coded(NamedTuple):
    codes: Tensor
    log_weights: Tensor  # of the samples, for the next data step
    context: list[Tensor]  # features at a half, a quarter and an eighth of the image's size


class Band(nn.Module):
    """Thresholds one coarse band of the mean colours, with the U-Net's features of that size."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.to_features = nn.Conv2d(SMOOTH, width, 1, bias=False)
        self.to_thresholds = nn.Conv2d(width, 2 * SMOOTH, 1)
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def forward(self, detail: Tensor, features: Tensor) -> Tensor:
        """Return what soft thresholding removes, with a threshold for each sign."""
        below, above = functional.softplus(2 * self.to_thresholds(features) - 3).chunk(2, dim=1)
        return detail.maximum(-below).minimum(above)


class Coder(nn.Module):
    """Soft thresholding, with each code's threshold ``t`` and shift ``s`` set by a small U-Net.

    If ``sparse``, the shift only moves the thresholds: to ``t − s`` for positive codes and ``t +
    s`` for negative ones, neither below zero. That is the proximal step of a weighted ℓ1 norm. The
    maps of the mean colour are then penalised too, in three bands of a Laplacian pyramid (Burt and
    Adelson, 1983).
    """

    sparse = False  # Pickles from before it existed fall back on this.

    def __init__(self, width: int, last: bool, sparse: bool = False) -> None:
        super().__init__()
        self.sparse = sparse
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
            self.bands = nn.ModuleList(Band(n) for n in widths[1:])

    def forward(
        self, dense: Tensor, unit: Tensor, conditioning: Tensor, bias: Tensor, context: list[Tensor]
    ) -> Coded:
        """Shrink ``dense``, the analysis of the image, which this may overwrite.

        ``unit`` is about the error of each code map.
        """

        def carried(features: Tensor, level: int) -> Tensor:
            return features.add_(context[level], alpha=MEMORY) if context else features

        smooth = dense[:, :SMOOTH].contiguous()
        local_mean = _local_mean(smooth)
        previous = context[0] if context else None
        fine = self.blocks[0](self._read(dense, local_mean, unit, conditioning, bias, previous))
        middle = carried(self.down[0](fine), 1)
        details = _coarse_details(local_mean, unit) if self.sparse else []
        middle = self._with_detail(middle, details, 0)
        coarse = self.blocks[1](self._with_detail(carried(self.down[1](middle), 2), details, 1))
        middle = self.blocks[2](self.up[1](coarse).add_(middle))
        fine = self.blocks[3](self.up[0](middle).add_(fine))
        codes = self._shrunk(dense, local_mean, fine, unit)
        if self.sparse:
            codes = codes.clone() if codes.requires_grad else codes
            codes[:, :SMOOTH] += local_mean - self._removed(details, (middle, coarse), unit)
        return Coded(codes, self.to_log_weights(fine), [fine, middle, coarse])

    def thresholds(self, fine: Tensor, unit: Tensor) -> Tensor:
        return self.to_thresholds(fine).add_(FIRST_THRESHOLD).abs() * self._threshold_unit(unit)

    def _read(
        self,
        dense: Tensor,
        local_mean: Tensor,
        unit: Tensor,
        conditioning: Tensor,
        bias: Tensor,
        previous: Tensor | None,
    ) -> Tensor:
        """Compute the first features, for which the mean colours lose their local average."""
        if self._fused(dense, unit, conditioning, bias):
            layers = self.from_codes, self.from_magnitudes, self.from_conditioning
            weights = torch.cat([layer.weight.flatten(1) for layer in layers], dim=1)
            bias = bias.flatten(1) + cast(Tensor, self.from_codes.bias)
            given = dense, unit, local_mean, conditioning, weights, bias, previous
            return network.read_codes(*given, MEMORY)
        scaled = dense * (1 / unit)
        scaled[:, :SMOOTH] -= local_mean / unit[:, :SMOOTH]
        scaled = softsign(scaled)
        fine = self.from_codes(scaled).add_(self.from_magnitudes(scaled.abs()))
        conditioning = conditioning.contiguous(memory_format=torch.channels_last)
        fine = fine.add_(self.from_conditioning(conditioning)).add_(bias)
        return fine if previous is None else fine.add_(previous, alpha=MEMORY)

    def _shrunk(self, dense: Tensor, local_mean: Tensor, fine: Tensor, unit: Tensor) -> Tensor:
        if self.sparse:
            dense = dense.clone() if records_gradient(dense, fine) else dense
            dense[:, :SMOOTH] -= local_mean
        if self._fused(dense, fine, unit):
            heads: Any = self.to_shifts, self.to_thresholds
            weights = torch.cat([head.weight.flatten(1) for head in heads])
            bias = torch.cat([heads[0].bias, heads[1].bias + FIRST_THRESHOLD])
            units = torch.cat([unit, self._threshold_unit(unit)], dim=1)
            codes = network.shrink_codes(dense, fine, weights, bias, units, self.sparse)
        elif self.sparse:
            # Each code meets only the threshold of its own sign.
            sign = dense.detach().sign()
            threshold = self.thresholds(fine, unit).addcmul(self.to_shifts(fine), -unit * sign)
            codes = soft_threshold(dense, threshold.relu())
        else:
            shifted = dense.addcmul(self.to_shifts(fine), unit)
            codes = soft_threshold(shifted, self.thresholds(fine, unit))
        return codes

    def _with_detail(self, features: Tensor, details: list[Tensor], level: int) -> Tensor:
        if not details:
            return features
        return features.add_(cast(Band, self.bands[level]).to_features(softsign(details[level])))

    def _removed(self, details: list[Tensor], features: tuple[Tensor, ...], unit: Tensor) -> Tensor:
        """Return what thresholding the coarser bands takes from the local mean."""
        removed: Tensor | float = 0
        for level in reversed(range(len(details))):
            part = BAND_UNITS[level] * self.bands[level](details[level], features[level])
            removed = functional.interpolate(part + removed, scale_factor=2.0, mode="bilinear")
        return removed * unit[:, :SMOOTH]

    def _threshold_unit(self, unit: Tensor) -> Tensor:
        smooth = (torch.arange(FILTERS, device=unit.device) < SMOOTH).view(-1, 1, 1)
        return torch.where(smooth, SMOOTH_THRESHOLD * self.sparse * unit, unit)

    def _fused(self, *tensors: Tensor) -> bool:
        whole = self.from_codes.out_channels % network.CHANNELS == 0
        return whole and network.suits(*tensors, *self.parameters())


def _local_mean(maps: Tensor) -> Tensor:
    return functional.avg_pool2d(maps, 5, 1, 2, count_include_pad=False)


def _coarse_details(local_mean: Tensor, unit: Tensor) -> list[Tensor]:
    """Return the coarser bands of the mean colours, each in units of its error."""
    details = []
    for share in BAND_UNITS:
        halved = functional.avg_pool2d(local_mean, 2)
        local_mean = _local_mean(halved)
        details.append((halved - local_mean) / (share * unit[:, :SMOOTH]))
    return details
