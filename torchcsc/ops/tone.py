"""Tone curves, between the linear light that a camera blurs and the values that it stores."""

from typing import NamedTuple

import torch
from torch import Tensor

SRGB_GAMMA = 2.4
SRGB_BLACK = -0.055  # the value at which its power law, if continued, would reach zero
SRGB_TOE = 0.0905  # the share of the way from there to white below which it is a straight line
LONG_TOE = 0.15  # Changes of linear light are encoded with this toe, which spares the shadows.


class ToneCurve(NamedTuple):
    """A curve of sRGB's family, which is a straight line at ``gamma = 1``.

    Light is defined up to an offset and a scale, which a blur that sums to 1 leaves alone.
    """

    gamma: Tensor | float = SRGB_GAMMA
    black: Tensor | float = SRGB_BLACK
    white: Tensor | float = 1.0

    def slope(self, encoded: Tensor) -> Tensor:
        """Return the derivative of ``linearise``."""
        if self.is_straight():
            return torch.ones_like(encoded)
        return _raised(self._share(encoded).clamp_min(SRGB_TOE), self.gamma - 1)

    def linearise(self, encoded: Tensor) -> Tensor:
        if self.is_straight():
            return encoded - self.black
        share = self._share(encoded)
        curved = share.clamp_min(SRGB_TOE)
        light = _raised(curved, self.gamma - 1) * (share - curved * (1 - 1 / self.gamma))
        return light * (self.white - self.black)

    def encode(self, light: Tensor, toe: float = SRGB_TOE) -> Tensor:
        """Undo ``linearise``. A longer ``toe`` magnifies errors in the shadows less."""
        if self.is_straight():
            return light + self.black
        level, knee = light * (self.gamma / (self.white - self.black)), toe**self.gamma
        curved = level.clamp_min(knee)
        share = _raised(curved, 1 / self.gamma) + (level - curved) * (toe / knee / self.gamma)
        return share * (self.white - self.black) + self.black

    def is_straight(self) -> bool:
        return not isinstance(self.gamma, Tensor) and self.gamma == 1

    def _share(self, encoded: Tensor) -> Tensor:
        return (encoded - self.black) / (self.white - self.black)


def _raised(base: Tensor, exponent: Tensor | float) -> Tensor:
    return torch.exp(base.log() * exponent)  # several times as fast as pow


def srgb_to_light(encoded: Tensor) -> Tensor:
    """Return linear light, which is 0 at black and 1 at white as the encoded values are."""
    tone = ToneCurve()
    black, white = tone.linearise(torch.tensor([0.0, 1.0], device="cpu")).tolist()
    return (tone.linearise(encoded) - black) / (white - black)
