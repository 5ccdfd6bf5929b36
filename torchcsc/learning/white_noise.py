"""Training the white-noise models on grey crops with a random blur, white noise and holes."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import default_collate

from torchcsc.learning.images import read_grey
from torchcsc.learning.recipes import Recipe
from torchcsc.learning.task import RestorationTask
from torchcsc.models.units import CONTRAST
from torchcsc.models.unrolled.restorer import TRAINED_NOISE, TRAINED_PSF
from torchcsc.ops.fourier import convolve, spectrum
from torchcsc.ops.scales import centred, stack_scales
from torchcsc.psf.builders import gaussian_psf
from torchcsc.simulate.blurs import random_psf, random_shake
from torchcsc.simulate.cameras import random_holes
from torchcsc.simulate.scenes import random_crop

PSF_SIZES = (1, 1, 7, 11, 11, 11, 15, 19, 21, TRAINED_PSF)  # A size of 1 means no blur.


class Batch(NamedTuple):
    """Pairs in the model's working units. Multiplying by ``scale`` gives the image's units."""

    sharp: Tensor
    observed: Tensor
    mask: Tensor
    psf: Tensor
    noise: Tensor
    scale: Tensor

    def restored(self, model: Any) -> Tensor:
        mask = None if self.mask.all() else self.mask
        psf = None if self.psf.shape[1:] == (1, 1) else self.psf
        return model.solve(self.observed, mask, psf=psf, noise=self.noise).reconstruct()

    def errors(self, model: Any) -> Tensor:
        """Return each sample's mean squared error."""
        return (self.restored(model) - self.sharp).square().mean((1, 2, 3)) * self.scale.square()


def training_batch(
    paths: Sequence[Path], crop: int, key: Sequence[int], samples: range, psf: Tensor | None = None
) -> Batch:
    """Simulate pairs, each from ``key`` and its number alone. ``psf`` replaces the random PSFs."""
    size = int(np.random.default_rng([*key, 0]).choice([k for k in PSF_SIZES if 2 * k <= crop]))
    size, pairs = size if psf is None else max(psf.shape), []
    for number in samples:
        random = np.random.default_rng([*key, number + 1])
        image = read_grey(paths[int(random.integers(len(paths)))])
        low, high = map(math.log, TRAINED_NOISE)
        # Most weight goes to where restoration matters: without blur, that is strong noise.
        noise = math.exp(random.triangular(low, math.log(0.015), high))
        if size == 1:
            noise = random.uniform(*TRAINED_NOISE) if random.random() < 0.5 else noise
            noise = TRAINED_NOISE[1] if random.random() < 0.3 else noise
        holes = random.random() < (0.25 if size == 1 else 0.1)
        blur = random_psf(size, random) if psf is None else psf
        pairs.append(degrade(image, crop, blur, noise, holes, random))
    return default_collate(pairs)


def degrade(
    image: Tensor, crop: int, psf: Tensor, noise: float, holes: bool, random: np.random.Generator
) -> Batch:
    """Return one pair without a batch axis, from the valid part of the convolution."""
    scale = (image.var() + noise**2).sqrt() / CONTRAST
    sharp = (random_crop(image, crop, random) - image.mean()) / scale
    valid = centred([crop + 1 - k for k in psf.shape], (crop, crop))
    blurred = valid.crop(convolve(sharp[None], spectrum(psf, (crop, crop)))[0])
    normal = torch.from_numpy(random.standard_normal(blurred.shape, dtype=np.float32))
    mask = random_holes(blurred.shape[1:], random) if holes else torch.ones_like(blurred)
    return Batch(
        valid.crop(sharp), blurred + noise / scale * normal, mask, psf, noise / scale, scale
    )


def _batch(
    paths: list[Path], recipe: Recipe, psf: Tensor | None, step: int, samples: range
) -> Batch:
    return training_batch(paths, recipe.crop, (recipe.seed, step), samples, psf)


class WhiteNoiseTask(RestorationTask):
    """Trains an ``UnrolledCSC`` or the ``"admm"`` model."""

    cases = ("gaussian", "shake", "noisy shake", "noise")
    error_floor = 3e-5

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.batch = partial(_batch, self.paths, self.recipe, self.psf)

    def validation_batches(self, path: Path, number: int) -> list[Batch]:
        random, image, batches = np.random.default_rng(number), read_grey(path), []
        size = min(2 * self.recipe.crop, *image.shape[1:])
        shake = random_shake(min(19, size // 4 * 2 + 1), random)
        cases = [(gaussian_psf(1.5), 0.01), (shake, 0.01), (shake, 0.03), (torch.ones(1, 1), 0.1)]
        for blur, noise in cases:
            psf = blur if self.psf is None else self.psf
            batches.append(default_collate([degrade(image, size, psf, noise, False, random)]))
        return batches

    def constrained_gradient(self, filters: Tensor, gradient: Tensor) -> Tensor:
        """Keep each penalised filter at its size and at zero mean.

        The first filter alone carries the brightness. It is fixed if it has a scale to itself,
        because it is not penalised and would pass noise at any frequency that it picked up.
        """
        scales = [x - x.mean((2, 3), keepdim=True) for x in self.model.scales(gradient)]
        first = gradient[:1] * (len(scales[0]) > 1)
        return torch.cat([first, stack_scales(scales)[1:]])

    def constrained_filters(self, filters: Tensor, change: Tensor) -> Tensor:
        return filters + self.constrained_gradient(filters, change)
