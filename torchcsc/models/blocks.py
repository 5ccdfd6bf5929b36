"""Small parts that the convolutional networks share."""

from typing import cast

import torch
from torch import Tensor, nn

from torchcsc.kernel import network


def softsign(x: Tensor, unit: Tensor | None = None) -> Tensor:
    """Return about half of ``x / unit`` where that is small, and never more than ±3."""
    if unit is None:
        return x / x.abs().mul_(1 / 3).add_(2)
    return x / torch.add(2 * unit, x.abs(), alpha=1 / 3)


class Residual(nn.Module):
    """Two 3×3 convolutions with a ReLU between them, whose result is added to the input."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = (Conv3x3(width, width, 3, padding=1) for _ in range(2))

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.first(x, rectify=True), added=x)


class Conv3x3(nn.Conv2d):
    """A convolution that runs in the compiled kernel where it can, at twice torch's speed."""

    def forward(self, x: Tensor, rectify: bool = False, added: Tensor | None = None) -> Tensor:
        given = x, self.weight, cast(Tensor, self.bias)
        whole = self.in_channels % network.CHANNELS == 0
        if whole and network.suits(*given, x if added is None else added):
            return network.convolve(*given, rectify, added)
        x = super().forward(x).relu_() if rectify else super().forward(x)
        return x if added is None else x.add_(added)
