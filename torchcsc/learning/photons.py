"""Training the model for photon counts, on simulated specimens."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsc.files.tensor_file import PathLike
from torchcsc.files.weights import load_model
from torchcsc.learning.recipes import Recipe
from torchcsc.learning.task import Task
from torchcsc.learning.trainer import train_to_file
from torchcsc.models.photons.network import PhotonCSC, gaussian_profiles
from torchcsc.simulate.specimens import random_exposure, random_optical_psf

RECIPE = Recipe(
    stages=20, width=24, steps=2000, batch_size=1, learning_rate=0.006, validate_every=100
)
VOLUME_SHARE = 0.25


def train_photons(output: PathLike, start: PathLike | None = None, **options: Any) -> PhotonCSC:
    """Train a new model, or go on from ``start``. ``train_to_file`` describes the options."""

    def build(recipe: Recipe) -> Task:
        sizes = recipe.stages, recipe.width
        model = load_model(start) if start else PhotonCSC(gaussian_profiles(), *sizes)
        if not isinstance(model, PhotonCSC):
            raise ValueError(f"start must be a model for photon counts, got {start}")
        return PhotonTask(model, recipe)

    return train_to_file(build, RECIPE, output, start, **options)


class PhotonTask(Task):
    """Each sample is three images that share a PSF, or one volume."""

    def __init__(self, model: PhotonCSC, recipe: Recipe) -> None:
        super().__init__(model, recipe, [[_sample(n)] for n in range(recipe.validation_images)])
        self.batch = partial(_batch, recipe.seed)

    def forward(self, batch: list[list[Tensor]]) -> Tensor:
        return torch.stack([self._loss(*sample) for sample in batch]).mean()

    def _loss(
        self, sharp: Tensor, counts: Tensor, background: Tensor, mask: Tensor, psf: Tensor
    ) -> Tensor:
        """Add the errors of the values, of their roots (for faint objects) and of the flux."""
        restored = self.model(counts[:, None], mask[:, None], psf, background)
        restored, sharp = restored.flatten(1) + background[:, None], sharp.flatten(1)
        values = (restored - sharp).square().mean(1) + 0.02 * sharp.mean(1)
        roots = ((restored + 1).sqrt() - (sharp + 1).sqrt()).square().mean(1) + 0.005
        flux = (restored.sum(1) / sharp.sum(1)).log()
        return (values.log() + 0.3 * roots.log() + 6 * (flux.square() + 1e-4).sqrt()).mean()


def _batch(seed: int, step: int, samples: range) -> list[list[Tensor]]:
    return [_sample([seed, step, number + 1]) for number in samples]


def _sample(seed: int | list[int]) -> list[Tensor]:
    """Simulate the arguments of ``PhotonTask._loss``."""
    random = np.random.default_rng(seed)
    count, size = (1, (14, 22, 22)) if random.random() < VOLUME_SHARE else (3, (48, 48))
    psf = random_optical_psf(len(size), random)
    exposures = zip(*(random_exposure(size, psf, random) for _ in range(count)), strict=True)
    mask = random.random((count, *size)) > 0.3 * (random.random() < 0.08)
    return [torch.tensor(np.array(x)).float() for x in (*exposures, mask, [[psf]] * count)]
