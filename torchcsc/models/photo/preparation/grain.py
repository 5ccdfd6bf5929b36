"""Correcting the noise levels for grain, which is wider than the noise estimator's patches.

Only images without a blur are corrected. Under a PSF the stop band shows the noise, and the network
and the gamma classifier depend on the first estimates, on which they were trained.
"""

import math
from typing import Self

import torch
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn import functional

from torchcsc.models.photo.preparation.noise import (
    LEAST_LEVEL,
    LEVELS,
    RINGS,
    STATISTICS,
    perceptron,
    smoothest_energies,
)
from torchcsc.models.photo.preparation.windows import PATCH, Windows
from torchcsc.ops.boundary import Window
from torchcsc.runtime import weights_folder

FEATURES = LEVELS + STATISTICS + 2 + 4 * (8 * RINGS)


class GrainEstimator(nn.Module):
    """Gives a factor for each level that a ``NoiseEstimator`` has found."""

    def __init__(self) -> None:
        super().__init__()
        self.mlp = perceptron(FEATURES)

    @classmethod
    def shipped(cls) -> Self:
        with torch.random.fork_rng(devices=[]):
            estimator = cls()
        estimator.load_state_dict(load_file(weights_folder() / "grain.safetensors"))
        return estimator

    def forward(self, levels: Tensor, features: Tensor) -> Tensor:
        """Return the corrected levels, for features on any device."""
        factors = self.mlp(features.to(next(self.buffers()))).exp().to(levels)
        return (factors * levels).clamp(LEAST_LEVEL, 1.0)


def grain_features(windows: Windows, statistics: Tensor, levels: Tensor) -> Tensor:
    """Return ``(batch, FEATURES)``: the first estimate, its statistics, and coarser ones.

    Grain varies with the brightness, so at half size the darker and the brighter parts are also
    measured alone. The size is a feature, since a few patches must be read otherwise than many.
    """
    rough = 4 * statistics[:, :1] - 10  # the log energy to which the statistics are relative
    sizes = [torch.full_like(rough, math.log(n / 64)) for n in windows.original.shape[2:]]
    half = _coarser(windows)
    bright = half.original.mean(1, keepdim=True) > 0
    parts = [half._replace(weight=half.weight * flags) for flags in (bright, ~bright)]
    energies = [smoothest_energies(x)[0].flatten(1) for x in (half, *parts, _coarser(half))]
    coarse = (torch.cat(energies, dim=1) - rough) / 4
    return torch.cat([levels.log() - rough / 2, statistics, *sizes, coarse], dim=1)


def _coarser(windows: Windows) -> Windows:
    """Halve the size, and double the values so that white noise stays as it is."""
    return windows._replace(original=2 * _halved(windows.original), weight=_halved(windows.weight))


def _halved(images: Tensor) -> Tensor:
    """Average cells of 2×2, and mirror what is left if it is smaller than a patch."""
    images = functional.avg_pool2d(images, 2)
    size = tuple(images.shape[2:])
    if min(size) >= PATCH:
        return images
    return Window(size, (0, 0), tuple(max(n, PATCH) for n in size)).mirror(images)
