"""The half of a stage that makes the image sparse: mask decoupling's y0 step."""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchcsc.operators.shrinkage import soft_threshold
from torchcsc.operators.strips import in_strips
from torchcsc.unrolled.photo.frame import FILTERS, SMOOTH

CLUES = 11  # maps at full size: image, step and residual in colour, the mask and the clipping
DOUBTS = 3
MEMORY = 0.7  # the share of its features that a stage hands to the next


class Coded(NamedTuple):
    codes: Tensor
    doubt: Tensor  # for the next stage's fit
    context: list[Tensor]  # features at a half, a quarter and an eighth of the image's size


class Coder(nn.Module):
    """Soft thresholding, with each code's threshold and shift set by a small U-Net."""

    def __init__(self, width: int, last: bool) -> None:
        super().__init__()
        widths = (width, 3 * width // 2, 2 * width)
        self.from_codes = nn.Conv2d(FILTERS, width, 1)
        self.from_sizes = nn.Conv2d(FILTERS, width, 1, bias=False)
        self.from_clues = nn.Conv2d(CLUES, width, 2, stride=2, bias=False)
        self.blocks = nn.ModuleList(Residual(n) for n in (width, *widths[::-1]))
        steps = list(pairwise(widths))
        self.down = nn.ModuleList(nn.Conv2d(a, b, 2, stride=2) for a, b in steps)
        self.up = nn.ModuleList(nn.ConvTranspose2d(b, a, 2, stride=2) for a, b in steps)
        self.to_shifts, self.to_thresholds = (nn.Conv2d(width, FILTERS, 1) for _ in range(2))
        self.to_doubt = nn.Identity() if last else nn.Conv2d(width, DOUBTS, 1)
        for head in (self.to_shifts, self.to_thresholds, self.to_doubt):
            for parameter in head.parameters():
                nn.init.zeros_(parameter)

    def forward(
        self, dense: Tensor, unit: Tensor, clues: Tensor, bias: Tensor, context: list[Tensor]
    ) -> Coded:
        """``dense`` is the analysis of the image, and ``unit`` about the error of each map."""

        def read(dense: Tensor, around: Tensor, clues: Tensor) -> Tensor:
            seen = dense * (1 / unit)
            seen[:, :SMOOTH] -= around / unit[:, :SMOOTH]
            seen = squashed(seen)
            return self.from_codes(seen).add_(self.from_sizes(seen.abs())).add_(clues).add_(bias)

        def shrunk(dense: Tensor, fine: Tensor) -> Tensor:
            shifted = dense.addcmul(self.to_shifts(fine), unit)
            return soft_threshold(shifted, self.thresholds(fine, unit))

        def recalled(features: Tensor, level: int) -> Tensor:
            return features.add_(context[level], alpha=MEMORY) if context else features

        smooth = dense[:, :SMOOTH].contiguous()
        around = functional.avg_pool2d(smooth, 5, 1, 2, count_include_pad=False)
        fine = self.blocks[0](recalled(in_strips(read, dense, around, self.from_clues(clues)), 0))
        middle = recalled(self.down[0](fine), 1)
        coarse = self.blocks[1](recalled(self.down[1](middle), 2))
        middle = self.blocks[2](self.up[1](coarse).add_(middle))
        fine = self.blocks[3](self.up[0](middle).add_(fine))
        return Coded(in_strips(shrunk, dense, fine), self.to_doubt(fine), [fine, middle, coarse])

    def thresholds(self, fine: Tensor, unit: Tensor) -> Tensor:
        penalised = (torch.arange(FILTERS, device=unit.device) >= SMOOTH).view(-1, 1, 1)
        return self.to_thresholds(fine).add_(0.7).abs() * (unit * penalised)


def squashed(x: Tensor) -> Tensor:
    """About half of ``x`` where that is small, and never beyond ±3."""
    return x / x.abs().mul_(1 / 3).add_(2)


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = (nn.Conv2d(width, width, 3, padding=1) for _ in range(2))

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.first(x).relu_()).add_(x)
