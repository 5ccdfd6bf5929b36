"""Training the PSF refiner of the blind search, on searches that it carries out itself."""

from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcsc.files import read_image
from torchcsc.files.tensor_file import PathLike
from torchcsc.learning.dormant import recycle_dormant_units
from torchcsc.learning.images import hold_out, usable_images
from torchcsc.learning.photo_pairs import photograph
from torchcsc.learning.recipes import Recipe
from torchcsc.learning.task import Run, Task
from torchcsc.learning.trainer import train_to_file
from torchcsc.psf.blind.grey import working_grey
from torchcsc.psf.blind.networks import load_network, save_network
from torchcsc.psf.blind.pyramid import WIDEST_BLUR, Plan, levels, schedule, search
from torchcsc.psf.blind.refiner import Refiner
from torchcsc.psf.blind.shapes import mismatch, radius
from torchcsc.simulate.sampling import one_of
from torchcsc.simulate.scenes import random_scene
from torchcsc.simulate.shaken import quiet_camera, random_camera_blur

RECIPE = Recipe(steps=20000, batch_size=1, learning_rate=0.002)
PSF_SHARES = {1: 9, 5: 3, 7: 5, 11: 12, 15: 9, 19: 12, 23: 13, 27: 14, 35: 10, 47: 9, 71: 4}
SEARCHES = 48  # So many are under way at once, so that successive steps see different images.
ERROR_FLOOR = 2e-5


class Problem(NamedTuple):
    """A blurred image, its true PSF, and the factor by which each round of a search shrinks it."""

    grey: Tensor
    unusable: Tensor
    psf: Tensor
    shrinks: list[float]


def train_refiner(
    images: PathLike, output: PathLike, start: PathLike | None = None, **options: Any
) -> Refiner:
    """Train a refiner on a folder of photographs. ``train_to_file`` describes the options."""

    def build(recipe: Recipe) -> Task:
        paths, held_out = hold_out(usable_images(images, 64), recipe.validation_images)
        model = load_network(Refiner, start) if start else Refiner()
        return RefinerTask(model, recipe, paths, held_out)

    return train_to_file(build, RECIPE, output, start, **options)


class RefinerTask(Task):
    """Each sample advances one of its searches by a round, and is scored by the PSF it reaches.

    For each search it carries the step at which it began, its next round and its last PSF.
    """

    def __init__(
        self, model: Refiner, recipe: Recipe, paths: list[Path], held_out: list[Path]
    ) -> None:
        super().__init__(model, recipe, [_problem([path], n) for n, path in enumerate(held_out)])
        self.problem = lru_cache(2 * SEARCHES * recipe.batch_size)(partial(_problem, paths))
        self.batch = _numbered

    def forward(self, batch: list[list[int]]) -> Tensor:
        losses = []
        for step, number in batch:
            searches = self.carried.setdefault(number, {})
            slot = int(np.random.default_rng([self.recipe.seed, step, number]).integers(SEARCHES))
            began, index, psf = searches.pop(slot, (step, 0, None))
            problem = self.problem((self.recipe.seed, began, number, 1))
            loss, psf = self._round(problem, index, psf)
            if index + 1 < len(problem.shrinks) and psf.isfinite().all():
                searches[slot] = [began, index + 1, psf]
            losses.append(loss)
        return torch.stack(losses).mean()

    def validate(self) -> dict[str, float]:
        """Carry out whole searches, and return the mean loss of their last rounds."""
        losses = []
        for problem in self.validation:
            psf = None
            for index in range(len(problem.shrinks)):
                loss, psf = self._round(problem, index, psf)
            losses.append(loss)
        return {"validation_loss": torch.stack(losses).mean().item()}

    def prepare(self, run: Run) -> None:
        if self.settings["start"] is not None:
            recycle_dormant_units(self.model, self.validate)

    def save(self, path: Path) -> None:
        save_network(self.model, path)

    def _round(self, problem: Problem, index: int, psf: Tensor | None) -> tuple[Tensor, Tensor]:
        """Refine the PSF of the round before ``index``. Return the loss and the new PSF."""
        grey, unusable, truth = (x.to(next(self.parameters()).device) for x in problem[:3])
        plan = Plan(problem.shrinks[index:], start=psf, start_shrink=problem.shrinks[index - 1])
        view, psf = next(search(grey, unusable, plan))
        refined = self.model(view, psf)
        error = mismatch(refined, truth, view.shrink)
        # Faint specks far out hardly add to the error, but they make the canvas grow.
        excess = (radius(refined) + 1) / (radius(truth) / view.shrink + 1)
        return (error + ERROR_FLOOR).log() + 2 * excess.log().relu().square(), refined.detach()


def _numbered(step: int, samples: range) -> list[list[int]]:
    return [[step, number] for number in samples]


def _problem(paths: list[Path], seed: int | tuple[int, ...]) -> Problem:
    random = np.random.default_rng(seed)
    size, width = int(random.integers(128, 240)), one_of(PSF_SHARES, random)
    psf, camera = random_camera_blur(width, random), quiet_camera(random)
    photo = read_image(paths[int(random.integers(len(paths)))])
    extent = max(size, 5 * width) + len(psf) - 1
    scene = random_scene(photo, extent, random.random() < 0.4, camera.lighting, random)
    observed = photograph(scene, psf, camera, False, random).observed
    rounds = int(random.integers(1, 4)), int(random.integers(2, 7))
    shrinks = schedule(levels(observed.shape[2:], WIDEST_BLUR), *rounds)
    return Problem(*working_grey(observed, None), psf, shrinks)
