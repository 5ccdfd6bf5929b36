"""Thresholding the coarse bands of the mean colours, which the 4×4 filters are too small to see."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchcsc.models.blocks import softsign
from torchcsc.ops.statistics import local_mean
from torchcsc.unrolling.frame import SMOOTH

WINDOW = (5, 5)  # A band is what a map differs by from its mean over this window.
BAND_UNITS = (0.2, 0.1)  # the error of each band, over that of a code


class Band(nn.Module):
    """Thresholds one band, with the U-Net's features of that size."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.to_features = nn.Conv2d(SMOOTH, width, 1, bias=False)
        self.to_thresholds = nn.Conv2d(width, 2 * SMOOTH, 1)
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def forward(self, detail: Tensor, features: Tensor) -> Tensor:
        """Return what soft thresholding removes, with a threshold for each sign."""
        outputs = self.to_thresholds(features).contiguous()
        below, above = functional.softplus(2 * outputs - 3).chunk(2, dim=1)
        return detail.maximum(-below).minimum(above)


class Pyramid(nn.ModuleList):
    """The two coarser bands of a Laplacian pyramid (Burt and Adelson, 1983)."""

    def details(self, means: Tensor, unit: Tensor) -> list[Tensor]:
        """Return the bands of ``means``, the mean colours' local mean, in units of their errors."""
        details = []
        for share in BAND_UNITS:
            halved = functional.avg_pool2d(means, 2)
            means = local_mean(halved, WINDOW)
            details.append((halved - means) / (share * unit[:, :SMOOTH]))
        return details

    def features(self, details: Sequence[Tensor]) -> list[Tensor]:
        """Return what each band adds to the U-Net's features of its size."""
        maps = (softsign(x).contiguous(memory_format=torch.channels_last) for x in details)
        return [band.get_submodule("to_features")(x) for band, x in zip(self, maps, strict=True)]

    def removed(
        self, details: Sequence[Tensor], features: Sequence[Tensor], unit: Tensor
    ) -> Tensor:
        """Return what thresholding the bands takes from the local mean."""
        removed: Tensor | float = 0
        for level in reversed(range(len(details))):
            part = BAND_UNITS[level] * self[level](details[level], features[level])
            removed = functional.interpolate(part + removed, scale_factor=2.0, mode="bilinear")
        return removed * unit[:, :SMOOTH]
