"""Training the model for photographs on simulated pairs."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcsc.files import read_image
from torchcsc.files.weights import load_model
from torchcsc.learning.dormant import recycle_dormant_units
from torchcsc.learning.estimators import fit_estimators
from torchcsc.learning.photo_pairs import (
    PhotoBatch,
    photograph,
    sampled,
    sampled_pair,
    training_batch,
)
from torchcsc.learning.recipes import Recipe
from torchcsc.learning.task import RestorationTask, Run
from torchcsc.models.photo.network import Photo2CSC
from torchcsc.models.photo.preparation.observation import CELL
from torchcsc.ops.tone import SRGB_GAMMA
from torchcsc.physics import Downsample, Mosaic
from torchcsc.psf.builders import gaussian_psf
from torchcsc.runtime import without_autocast
from torchcsc.simulate.blurs import random_shake
from torchcsc.simulate.cameras import Camera
from torchcsc.simulate.scenes import random_scene
from torchcsc.unrolling import frame

CASES = {
    "gaussian": Camera(0.01, stated=True),
    "grey shake": Camera(0.01, stated=True),
    "JPEG": Camera(0.005, file="JPEG", quality=85),
    "clean": Camera(0, file="bytes"),
    "lamps": Camera(0.005, file="bytes", lighting="lamps", gamma=SRGB_GAMMA, linear_light=True),
    "noise": Camera(25 / 255, stated=True),
}
SAMPLED_CASES = {"enlarged": Downsample(2), "enlarged 4": Downsample(4), "mosaic": Mosaic()}
SAMPLED_SHARE = 0.2  # of the pairs, for a model that takes operators
SAMPLED_FLOOR = 3e-5  # Such pairs are often free of noise, so smaller errors show.
TEACHER_SHARE = 0.85  # the weight of the teacher's result in the target, where it is better
LARGEST_NORM = 4  # A pair's gradient is clipped to a norm from 1 to this, by the teacher's lead.


class PhotoTask(RestorationTask):
    """Trains a ``PhotoCSC``. Each sample is a batch of its own, with its own size and PSF."""

    error_floor = 1e-4

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        # A user's own images and blur are learned better without the teacher.
        distilling = isinstance(self.model, Photo2CSC) and self.recipe.variant == "photo-2"
        teacher: Any = load_model("photo").requires_grad_(False) if distilling else None
        self.teacher = teacher
        self.batch = partial(_batch, self.paths, self.recipe, self.psf, self._takes_operators())

    @property
    def cases(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*CASES, *SAMPLED_CASES) if self._takes_operators() else tuple(CASES)

    def forward(self, batch: list[PhotoBatch]) -> Tensor:
        """Clip each sample's gradient, since a lamp or a wrong PSF makes it ten times as large."""
        parameters = [p for p in self.parameters() if p.requires_grad]
        losses = [_with_clipped_gradient(x, parameters, norm) for x, norm in map(self._loss, batch)]
        return torch.stack(losses).mean()

    def floor_of(self, batch: PhotoBatch) -> float:
        return self.error_floor if batch.pattern is None else SAMPLED_FLOOR

    def validation_batches(self, path: Path, number: int) -> list[PhotoBatch]:
        random, photo, batches = np.random.default_rng(number), read_image(path), []
        shake = random_shake(min(19, self.recipe.crop // 4 * 2 + 1), random)
        either = shake if number % 2 else gaussian_psf(1.5)
        blurs = {"gaussian": gaussian_psf(1.5), "grey shake": shake, "noise": torch.ones(1, 1)}
        for name, camera in CASES.items():
            blur = blurs.get(name, either) if self.psf is None else self.psf
            size = 2 * max(self.recipe.crop, *blur.shape)
            scene = random_scene(photo, size, "grey" in name, camera.lighting, random)
            batches.append(photograph(scene, blur, camera, False, random))
        for operator in SAMPLED_CASES.values() if self._takes_operators() else ():
            scene = random_scene(photo, 2 * self.recipe.crop // CELL * CELL, False, "plain", random)
            batches.append(sampled(scene, operator, Camera(0, file="bytes"), False, random))
        return batches

    def prepare(self, run: Run) -> None:
        pretrained = self.settings.get("start") is not None
        if count := self.recipe.appraisals or (0 if pretrained else self.recipe.steps):
            rate = 0.001 if pretrained else 0.003
            recipe = replace(self.recipe, learning_rate=rate)
            fit_estimators(self.model, recipe, count, run, self.paths, self.held_out)
        if pretrained:
            recycle_dormant_units(self.model, self.validate)

    def constrained_gradient(self, filters: Tensor, gradient: Tensor) -> Tensor:
        return frame.along_frames(gradient, filters)

    def constrained_filters(self, filters: Tensor, change: Tensor) -> Tensor:
        """Keep a tight frame, and turn it slowly so that the networks that read it can follow."""
        return frame.moved(filters, 0.2 * change)

    def _loss(self, pair: PhotoBatch) -> tuple[Tensor, Tensor | float]:
        """Return the loss, and the norm to which its gradient is clipped.

        Most of the error against the sharp image cannot be removed, and only adds noise to the
        gradient. So where ``"photo"`` does better than the model, the gradient is that of
        distillation (Hinton, Vinyals and Dean, 2015), and counts more the larger the gap is.
        """
        if self.teacher is None or self.loss is not None or pair.pattern is not None:
            return super().forward(pair), 1.0
        restored, taught = pair.restored(self.model), pair.teacher_result(self.teacher).float()
        own, teachers = (pair.errors_of(x.detach()) + self.error_floor for x in (restored, taught))
        target = torch.lerp(pair.sharp, taught, TEACHER_SHARE * (teachers < own).to(taught))
        distilled = pair._replace(sharp=target).errors_of(restored)
        loss = own.log() + (distilled - distilled.detach()) / own
        return loss.mean(), (own / teachers).mean().pow(5).clamp(1, LARGEST_NORM)

    def _takes_operators(self) -> bool:
        return isinstance(self.model, Photo2CSC) and self.psf is None


def _batch(
    paths: list[Path],
    recipe: Recipe,
    psf: Tensor | None,
    operators: bool,
    step: int,
    samples: range,
) -> list[PhotoBatch]:
    """With ``operators``, some of the pairs are reduced images or mosaics."""
    pairs = []
    for key in ((recipe.seed, step, number) for number in samples):
        random = np.random.default_rng([*key, 0, 0, 1])
        if operators and random.random() <= SAMPLED_SHARE:
            pairs.append(sampled_pair(paths, recipe.crop, random))
        else:
            pair = training_batch(paths, recipe.crop, key, range(1), psf)
            pairs.append(pair._replace(turn=int(random.integers(8))))
    return pairs


def _with_clipped_gradient(
    loss: Tensor, parameters: Sequence[Tensor], norm: Tensor | float = 1.0
) -> Tensor:
    """Return a tensor with the value of ``loss``, and its gradient clipped to ``norm``."""
    with without_autocast(loss.device):
        gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
        gradient = torch.cat([x.flatten() for x in gradients])
        weights = torch.cat([x.flatten() for x in parameters])
        clipped = gradient / (gradient.norm() / norm).clamp(1)
        return loss.detach() + (weights - weights.detach()) @ clipped
