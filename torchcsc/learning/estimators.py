"""Fitting the noise estimator and the gamma classifier of the model for photographs."""

import itertools
import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from torchcsc.files import tensor_file
from torchcsc.learning.photo_pairs import sampled_pair, training_batch
from torchcsc.learning.recipes import Recipe
from torchcsc.learning.task import Run, Task
from torchcsc.learning.trainer import seeded, train
from torchcsc.models.photo.network import Photo2CSC, PhotoCSC
from torchcsc.models.photo.preparation.gamma import GammaClassifier
from torchcsc.models.photo.preparation.noise import NoiseEstimator

CROPS = (56, 80, 80, 128, 192, 256)
EPOCHS = 60  # The noise estimator sees the statistics of each image about so many times.
FALSE_POSITIVE_COST = 1.5  # Assuming linear light wrongly loses more than missing it.
OVERLAYS = 0.4  # Sharp parts resemble linear light, so the classifier sees them often.


def fit_estimators(
    model: PhotoCSC,
    recipe: Recipe,
    count: int,
    run: Run,
    training: list[Path],
    held_out: list[Path],
) -> None:
    """Fit the model's two networks, each on about ``count`` simulated images.

    The model holds their weights as fixed buffers, so copies of them are trained.
    """
    with seeded(recipe.seed):
        copies = nn.ModuleDict(
            {"noise_estimator": NoiseEstimator(), "gamma_classifier": GammaClassifier()}
        )
    for name, copy in copies.items():
        copy.load_state_dict(model.get_submodule(name).state_dict())
        # These networks take their device and dtype from their first buffer.
        copy.register_buffer("like", torch.zeros(()), persistent=False)
    size = max(8, recipe.batch_size)
    recipe = replace(recipe, steps=math.ceil(count / size), batch_size=size, appraisals=count)
    task = EstimatorTask(copies, replace(recipe, bfloat16=False), training, type(model))
    statistics_held_out = _statistics(held_out, min(count, 96), 0, type(model))
    for number in range(min(recipe.steps, recipe.validation_images)):
        task.validation.append([*statistics_held_out, _blurred(held_out, (0, number), range(8))])
    train(task, run._replace(folder=run.folder / "estimators", callback=None))
    model.load_state_dict(copies.state_dict(), strict=False)


class EstimatorTask(Task):
    """Regresses log noise levels on image statistics, and classifies blurs as linear or not."""

    def __init__(
        self, model: nn.Module, recipe: Recipe, paths: list[Path], kind: type[PhotoCSC]
    ) -> None:
        super().__init__(model, recipe, [])
        self.kind = kind
        self.batch = partial(
            _batch, paths, recipe, *_statistics(paths, recipe.appraisals, recipe.seed, kind)
        )

    def forward(self, batch: list[Any]) -> Tensor:
        features, levels, pairs = batch
        estimator, windows = self.model.noise_estimator, pairs.windows(self.kind)
        known = pairs.degradation._replace(levels=estimator(self.kind.statistics(windows)).detach())
        odds = self.model.gamma_classifier(windows, known)
        odds = odds + self.kind.odds_of_harmonics(windows, known)
        truth = pairs.linear_light.float()
        costs = torch.where(pairs.linear_light, 1, FALSE_POSITIVE_COST)
        noise_loss = functional.smooth_l1_loss(estimator.log_levels(features), levels, beta=0.3)
        return noise_loss + functional.binary_cross_entropy_with_logits(odds, truth, costs)

    def save(self, path: Path) -> None:
        tensor_file.write(path, tensor_file.Contents("estimators", {}, self.model.state_dict()))


def _batch(
    paths: list[Path], recipe: Recipe, features: Tensor, levels: Tensor, step: int, samples: range
) -> list[Any]:
    key, shape = (recipe.seed, step), (recipe.batch_size, EPOCHS)
    rows = np.random.default_rng(key).integers(len(levels), size=shape)[samples].flatten()
    return [features[rows], levels[rows], _blurred(paths, key, samples)]


def _statistics(
    paths: list[Path], count: int, seed: int, kind: type[PhotoCSC]
) -> tuple[Tensor, Tensor]:
    """Return the statistics of about ``count`` simulated images, and their true log levels."""
    features, levels = [], []
    for number in range(math.ceil(count / 4)):
        crop, key = CROPS[number % len(CROPS)], (seed, number, 1)
        if issubclass(kind, Photo2CSC) and number % 5 == 4:  # It takes reductions and mosaics too.
            random = np.random.default_rng(key)
            batches = [sampled_pair(paths, crop, random) for _ in range(4)]
        else:
            batches = [training_batch(paths, crop, key, range(4), periodic=True)]
        features += [kind.statistics(batch.windows(kind)) for batch in batches]
        levels += [batch.degradation.levels.log() for batch in batches]
    return torch.cat(features), torch.cat(levels)


def _blurred(paths: list[Path], key: tuple[int, int], samples: range) -> Any:
    """Simulate batches until one has a blur, which is also well under the width of its crop."""
    batches = (
        training_batch(paths, 112, (*key, 2, attempt), samples, overlays=OVERLAYS)
        for attempt in itertools.count()
    )
    return next(batch for batch in batches if 1 < batch.psf.shape[-1] < 60)
