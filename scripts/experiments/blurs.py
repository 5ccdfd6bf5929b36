"""The degradations of the deblurring experiment, and how a restoration is scored."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from torchcsc import gaussian_psf

NOISE = 0.01
RIM = 8  # pixels


class Blur(NamedTuple):
    name: str
    sigma: float
    beyond: str  # what lies outside the frame, as a mode of scipy.ndimage
    lam: float  # for the sparse coding

    @property
    def psf(self) -> Tensor:
        return gaussian_psf(self.sigma, size=7)

    def observe(self, sharp: Tensor) -> Tensor:
        """Blur ``(batch, 1, height, width)`` and add seeded noise, without clipping."""
        blurred = ndimage.convolve(sharp.numpy(), self.psf[None, None].numpy(), mode=self.beyond)
        noise = np.random.default_rng(0).normal(0, NOISE, blurred.shape)
        return torch.from_numpy(blurred + noise).float()


BLURS = (
    Blur("σ = 1, mirrored", 1.0, "reflect", 0.005),
    Blur("σ = 3, mirrored", 3.0, "reflect", 0.002),
    Blur("σ = 3, black", 3.0, "constant", 0.002),
)


def psnr(image: Tensor, sharp: Tensor) -> float:
    return float(-10 * (image - sharp).square().mean().log10())


def rim_psnr(image: Tensor, sharp: Tensor) -> float:
    rim = torch.ones_like(sharp, dtype=torch.bool)
    rim[..., RIM:-RIM, RIM:-RIM] = False
    return psnr(image[rim], sharp[rim])
