"""Training the estimator that corrects photo-2's noise levels for grain and for small images."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from torchcsc.files import read_image, tensor_file
from torchcsc.files.tensor_file import PathLike
from torchcsc.files.weights import load_model
from torchcsc.learning.images import hold_out, usable_images
from torchcsc.learning.photo_pairs import PhotoBatch, photograph, training_batch
from torchcsc.learning.recipes import Recipe
from torchcsc.learning.task import Task
from torchcsc.learning.trainer import train_to_file
from torchcsc.models.photo.preparation.grain import FEATURES, GrainEstimator, grain_features
from torchcsc.models.photo.preparation.noise import LEAST_LEVEL, NoiseEstimator, robust_statistics
from torchcsc.models.photo.preparation.windows import robust_windows
from torchcsc.models.units import Units
from torchcsc.ops.differences import gradients
from torchcsc.simulate.cameras import LIGHTINGS, Camera
from torchcsc.simulate.grain import smoothed
from torchcsc.simulate.sampling import log_uniform, one_of
from torchcsc.simulate.scenes import random_scene

RECIPE = Recipe(
    steps=6000, batch_size=256, learning_rate=0.002, validation_images=30, appraisals=24000
)
KINDS = {"grain": 62, "other noise": 24, "clean": 14}  # in percent of the simulations
CROPS = {80: 25, 128: 35, 192: 22, 256: 15, 384: 3}
# The network has learned on whiter noise, and removes grain best if its spectrum is given as less
# steep. Each band's level is multiplied by this power of the ratio of the lowest band to the
# highest, in brightness and in colour. On simulations that gains 0.4 dB over the true levels.
TILT = torch.tensor([[-0.25, 0.45, 0.45], [0.1, 0.2, 0.45]])
NO_BLUR = torch.ones(1, 1)
JITTER = 0.05  # This noise on the features keeps the network from learning examples by heart.


class Examples(NamedTuple):
    features: Tensor
    log_factors: Tensor  # from the first estimate to the wanted levels


def train_grain(images: PathLike, output: PathLike, **options: Any) -> GrainEstimator:
    """Train on ``appraisals`` simulations of sharp pictures. ``train_to_file`` has the options."""

    def build(recipe: Recipe) -> Task:
        paths, held_out = hold_out(usable_images(images, 64), recipe.validation_images)
        training = _examples(paths, recipe.appraisals, recipe.seed)
        return GrainTask(recipe, training, _examples(held_out, recipe.appraisals // 24 + 1, 0))

    return train_to_file(build, RECIPE, output, None, **options)


class GrainTask(Task):
    def __init__(self, recipe: Recipe, training: Examples, held_out: Examples) -> None:
        super().__init__(GrainEstimator(), recipe, [held_out])
        self.batch = partial(_batch, training, recipe)

    def forward(self, batch: Examples) -> Tensor:
        predicted = self.model.mlp(batch.features)
        return functional.smooth_l1_loss(predicted, batch.log_factors, beta=0.2)

    def save(self, path: Path) -> None:
        tensor_file.write(path, tensor_file.Contents("grain", {}, self.model.state_dict()))


def _batch(examples: Examples, recipe: Recipe, step: int, samples: range) -> Examples:
    random = np.random.default_rng((recipe.seed, step))
    rows = random.integers(len(examples.features), size=recipe.batch_size)[samples]
    jitter = random.normal(0, JITTER, (recipe.batch_size, FEATURES)).astype(np.float32)[samples]
    return Examples(examples.features[rows] + torch.from_numpy(jitter), examples.log_factors[rows])


@torch.no_grad()
def _examples(paths: list[Path], count: int, seed: int) -> Examples:
    estimator: Any = load_model("photo-2").noise_estimator
    randoms = (np.random.default_rng((seed, number)) for number in range(count))
    examples = [x for random in randoms for x in _simulated(paths, estimator, random)]
    return Examples(*map(torch.cat, zip(*examples, strict=True)))


def _simulated(
    paths: list[Path], estimator: NoiseEstimator, random: Generator
) -> Iterator[Examples]:
    """Yield the examples of one simulated photograph: the whole, and a part of any size."""
    crop, kind = one_of(CROPS, random), one_of(KINDS, random)
    if kind == "grain":
        pair = _grainy_pair(paths, crop, random)
    elif kind == "clean":
        pair = _textured_pair(paths, crop, random)
    else:  # This is what photo-2 was trained on.
        key = random.integers(2**32, size=2).tolist()
        pair = training_batch(paths, crop, key, range(1), NO_BLUR)
    levels = _tilted(pair.degradation.levels) if kind == "grain" else pair.degradation.levels
    whole = pair.planes()
    least = (2 if random.random() < 0.2 else 12 for _ in range(2))
    sizes = (round(log_uniform(n, crop, random)) for n in least)
    for planes in (whole, whole.tile(slice(None), *map(slice, sizes))):
        if planes.mask is not None and not planes.mask.any():
            continue
        units = Units.robust(planes.images, planes.mask, None)
        images = units.to_working(planes.images, torch.float32, planes.mask)
        windows = robust_windows(planes._replace(images=images))
        statistics = robust_statistics(windows)
        first, wanted = estimator(statistics), (levels / units.scale.item()).clamp(LEAST_LEVEL, 1)
        yield Examples(grain_features(windows, statistics, first), (wanted / first).log())


def _grainy_pair(paths: list[Path], size: int, random: Generator) -> PhotoBatch:
    """Photograph a scene that may be as soft as at a sensor's full size, with grain or without."""
    photo, zoom = read_image(paths[random.integers(len(paths))]), log_uniform(0.7, 4, random)
    lighting, grey = one_of(LIGHTINGS, random), random.random() < 0.12
    scene = random_scene(photo, math.ceil(size / max(zoom, 1)), grey, lighting, random)
    # The photograph's own noise would look just like grain once it is enlarged, so it is removed.
    crop, faint = scene.crop[None].clamp(0, 1), random.uniform(0.005, 0.03) * (zoom > 1.2)
    crop = crop - (crop - smoothed(crop, 2)).clamp(-faint, faint)
    crop = functional.interpolate(crop, size, mode="bicubic")
    crop = smoothed(crop, log_uniform(0.3, 3, random)) if random.random() < 0.3 else crop
    camera = Camera(
        noise=log_uniform(0.003, 0.06, random) if random.random() < 0.85 else 0,
        noise_kind="grain",
        file=one_of({"bytes": 35, "JPEG": 65}, random),
        quality=int(random.triangular(65, 98, 101)),
        holes=random.random() < 0.04,
    )
    return photograph(scene._replace(crop=crop[0]), NO_BLUR, camera, False, random)


def _textured_pair(paths: list[Path], size: int, random: Generator) -> PhotoBatch:
    """Store without noise the scene that has detail in the most places, of several crops."""
    photo, grey = read_image(paths[random.integers(len(paths))]), random.random() < 0.3
    scenes = [random_scene(photo, size, grey, "plain", random) for _ in range(4)]
    scene = max(scenes, key=lambda x: float(gradients(x.crop[None]).abs().median()))
    camera = Camera(0, file=one_of({"bytes": 70, "JPEG": 30}, random), quality=95)
    return photograph(scene, NO_BLUR, camera, False, random)


def _tilted(levels: Tensor) -> Tensor:
    bands = levels[:, :6].view(-1, 2, 3)
    steepness = (bands[..., :1] / bands[..., 2:]).clamp_min(1)
    return torch.cat([(bands * steepness**TILT).flatten(1), levels[:, 6:]], dim=1)
