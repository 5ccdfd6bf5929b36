"""Both baselines, fitted and tuned on training photographs alone."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcsc.learning.images import random_crop, read_grey, usable_images

from . import epll, total_variation
from .blurs import NOISE, Blur, psnr
from .effort import Effort


class Tuned(NamedTuple):
    restore: Callable[[Tensor], Tensor]
    weight: float


class Baselines:
    def __init__(self, folder: Path, effort: Effort) -> None:
        paths = usable_images(folder, effort.crop)
        random = np.random.default_rng(0)
        each = -(-effort.patches // len(paths))
        patches = torch.cat([_patches(read_grey(path), each, random) for path in paths])
        patches = patches[random.permutation(len(patches))[: effort.patches]]
        mixture = epll.fit_mixture(patches, effort.components, effort.em_steps)
        chosen = random.choice(len(paths), effort.crops, replace=len(paths) < effort.crops)
        self.crops = torch.stack(
            [random_crop(read_grey(paths[index]), effort.crop, random) for index in chosen]
        )
        self.methods: dict[str, tuple[Callable[..., Tensor], Sequence[float]]] = {
            "total variation": (
                partial(total_variation.deblur, iterations=effort.tv_iterations),
                total_variation.WEIGHTS,
            ),
            "EPLL": (partial(epll.deblur, mixture=mixture, noise=NOISE), epll.FIRST_PENALTIES),
        }

    def tuned(self, blur: Blur) -> dict[str, Tuned]:
        """Each baseline with the weight that restores the training crops best."""
        return {name: self._best(blur, *method) for name, method in self.methods.items()}

    def _best(self, blur: Blur, deblur: Callable[..., Tensor], weights: Sequence[float]) -> Tuned:
        # A black surround would be most of the error on a small crop, but not on an image.
        blurred = blur._replace(beyond="reflect").observe(self.crops)

        def score(weight: float) -> float:
            return sum(map(psnr, deblur(blurred, blur.psf, weight), self.crops))

        best = max(weights, key=score)
        return Tuned(lambda image: deblur(image, blur.psf, best), best)


def _patches(image: Tensor, count: int, random: np.random.Generator) -> Tensor:
    windows = image[0].unfold(0, epll.PATCH, 1).unfold(1, epll.PATCH, 1)
    rows, columns = (random.integers(length, size=count) for length in windows.shape[:2])
    return windows[rows, columns].flatten(1)
