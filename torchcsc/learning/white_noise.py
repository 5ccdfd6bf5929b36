"""Training on crops of photographs with a random blur, white noise and holes."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcsc.layer import MaskedCSC
from torchcsc.learning.crops import ImageBank, Places, place_crop
from torchcsc.learning.images import read_channels
from torchcsc.learning.recipes import Recipe
from torchcsc.learning.task import RestorationTask
from torchcsc.models.units import CONTRAST
from torchcsc.models.unrolled.admm import TunedCSC
from torchcsc.models.unrolled.restorer import TRAINED_NOISE, TRAINED_PSF
from torchcsc.ops.fourier import convolve, spectrum
from torchcsc.ops.scales import centred, stack_scales
from torchcsc.ops.statistics import per_sample
from torchcsc.psf.builders import gaussian_psf
from torchcsc.simulate.blurs import random_psf, random_shake
from torchcsc.simulate.cameras import random_holes
from torchcsc.simulate.scenes import random_crop

PSF_SIZES = (1, 1, 1, 1, 7, 11, 11, 11, 15, 19, 21, TRAINED_PSF)  # A size of 1 means no blur.
NOISE_FIELD = 2048  # the width of the field of white noise from which each crop gets its own


class Batch(NamedTuple):
    """Pairs in the model's working units. In the image's units they are ``offset + scale · x``."""

    sharp: Tensor
    observed: Tensor
    mask: Tensor | None
    psf: Tensor
    noise: Tensor
    offset: Tensor
    scale: Tensor

    def restored(self, model: Any) -> Tensor:
        psf = None if self.psf.shape[1:] == (1, 1) else self.psf
        if not _is_plain_layer(model):
            return model.solve(self.observed, self.mask, psf=psf, noise=self.noise).reconstruct()
        # A layer with its own λ sees images in the units that they come in.
        offset, scale = (per_sample(x, self.observed) for x in (self.offset, self.scale))
        solution = model.solve(offset + scale * self.observed, self.mask, psf=psf)
        return (solution.reconstruct() - offset) / scale

    def errors(self, model: Any) -> Tensor:
        """Return each sample's mean squared error."""
        return (self.restored(model) - self.sharp).square().mean((1, 2, 3)) * self.scale.square()


class Draw(NamedTuple):
    """The random choices of a batch. Its pixels stay on the training device."""

    crops: Places
    noise_crops: Places
    mask: Tensor | None
    psf: Tensor
    noise: Tensor


def draw_batch(
    sizes: Sequence[tuple[int, int]], recipe: Recipe, psf: Tensor | None, step: int, samples: range
) -> Draw:
    """Draw each sample from the seed, the step and its number. ``psf`` replaces the random PSFs."""
    crop, key = recipe.crop, (recipe.seed, step)
    size = int(np.random.default_rng([*key, 0]).choice([k for k in PSF_SIZES if 2 * k <= crop]))
    size, rows = size if psf is None else max(psf.shape), []
    for number in samples:
        random = np.random.default_rng([*key, number + 1])
        blur = random_psf(size, random) if psf is None else psf
        valid = [crop + 1 - k for k in blur.shape]
        holes = random.random() < (0.2 if size == 1 else 0.08)
        mask = random_holes(valid, random) if holes else torch.ones(1, *valid)
        places = [place_crop(x, crop, random) for x in (sizes, [(NOISE_FIELD + crop,) * 2])]
        rows.append((*places, mask, blur, torch.tensor(_random_noise(size > 1, random))))
    crops, noise_crops, mask, blur, noise = map(torch.stack, zip(*rows, strict=True))
    return Draw(crops, noise_crops, None if mask.all() else mask, blur, noise)


def _random_noise(blurred: bool, random: np.random.Generator) -> float:
    """Most weight goes to where restoration matters: without blur, that is strong noise."""
    low, high = TRAINED_NOISE
    if blurred or random.random() < 0.2:
        return math.exp(random.triangular(math.log(low), math.log(0.015), math.log(high)))
    return random.triangular(low, high, 2 * high)


def degraded(
    crops: Tensor, moments: Tensor, normal: Tensor, mask: Tensor | None, psf: Tensor, noise: Tensor
) -> Batch:
    """Return pairs from the valid part of each crop's convolution.

    ``moments`` holds the mean and variance of each crop's whole image, and ``normal`` unit noise.
    """
    mean, variance = moments.unbind(1)
    scale, grid = (variance + noise.square()).sqrt() / CONTRAST, crops.shape[2:]
    sharp, level = (crops - per_sample(mean, crops)) / per_sample(scale, crops), noise / scale
    valid = centred([n + 1 - k for n, k in zip(grid, psf.shape[1:], strict=True)], grid)
    blurred = valid.crop(convolve(sharp, spectrum(psf[:, None], grid)))
    normal = normal[..., : valid.size[0], : valid.size[1]]
    observed = blurred + per_sample(level, crops) * normal
    return Batch(valid.crop(sharp), observed, mask, psf, level, mean, scale)


class WhiteNoiseTask(RestorationTask):
    """Trains an ``UnrolledCSC`` or a ``MaskedCSC``, on batches that are made on its device."""

    cases = ("gaussian", "shake", "noisy shake", "noise")
    error_floor = 3e-5

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        channels, crop = _channels(self.model), self.recipe.crop
        self.images = ImageBank.of_files(self.paths, channels, crop)
        shape, generator = (channels, *[NOISE_FIELD + crop] * 2), torch.Generator().manual_seed(0)
        self.white = ImageBank([torch.randn(shape, generator=generator)])
        self.batch = partial(draw_batch, self.images.sizes, self.recipe, self.psf)

    def forward(self, draw: Draw) -> Tensor:
        return super().forward(self.simulated(draw))

    def simulated(self, draw: Draw) -> Batch:
        crops, moments = self.images.crops(draw.crops, self.recipe.crop)
        normal = self.white.crops(draw.noise_crops, self.recipe.crop)[0]
        return degraded(crops, moments, normal, draw.mask, draw.psf, draw.noise)

    def validation_batches(self, path: Path, number: int) -> list[Batch]:
        random, image = np.random.default_rng(number), read_channels(path, _channels(self.model))
        size, batches = min(2 * self.recipe.crop, *image.shape[1:]), []
        moments = torch.stack([image.mean(), image.var()])[None]
        shake = random_shake(min(19, size // 4 * 2 + 1), random)
        cases = [(gaussian_psf(1.5), 0.01), (shake, 0.01), (shake, 0.03), (torch.ones(1, 1), 0.1)]
        for blur, noise in cases:
            psf, crop = blur if self.psf is None else self.psf, random_crop(image, size, random)
            shape = 1, len(image), *(size + 1 - k for k in psf.shape)
            normal = torch.from_numpy(random.standard_normal(shape, dtype=np.float32))
            batches.append(
                degraded(crop[None], moments, normal, None, psf[None], torch.tensor([noise]))
            )
        return batches

    def constrained_gradient(self, filters: Tensor, gradient: Tensor) -> Tensor:
        """Keep each penalised filter of an ADMM network at its size and at zero mean.

        The first filter alone carries the brightness. It is fixed if it has a scale to itself,
        because it is not penalised and would pass noise at any frequency that it picked up.
        """
        if _is_plain_layer(self.model) or self.model.method == "ista":
            return gradient
        scales = [x - x.mean((2, 3), keepdim=True) for x in self.model.scales(gradient)]
        first = gradient[:1] * (len(scales[0]) > 1)
        return torch.cat([first, stack_scales(scales)[1:]])

    def constrained_filters(self, filters: Tensor, change: Tensor) -> Tensor:
        return filters + self.constrained_gradient(filters, change)


def _is_plain_layer(model: Any) -> bool:
    return isinstance(model, MaskedCSC) and not isinstance(model, TunedCSC)


def _channels(model: Any) -> int:
    channels = model.dictionary.shape[1] * model.groups
    if model.dictionary.ndim != 4 or channels not in (1, 3):
        raise ValueError(
            f"photographs train 2-D filters on 1 or 3 channels, got {model.dictionary.ndim - 2}-D "
            f"filters on {channels}; give pairs instead"
        )
    return channels
