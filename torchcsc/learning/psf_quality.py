"""Training the quality estimator of the blind search, on right and wrong PSFs of simulations."""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from torchcsc.files import read_image
from torchcsc.files.tensor_file import PathLike
from torchcsc.learning.images import hold_out, usable_images
from torchcsc.learning.recipes import Recipe
from torchcsc.learning.task import Task
from torchcsc.learning.trainer import train_to_file
from torchcsc.ops.boundary import dilate
from torchcsc.ops.colour import luma
from torchcsc.ops.fourier import convolve, invert, laplacian_response, power, spectrum, transform
from torchcsc.ops.scales import centred
from torchcsc.psf.blind.deconvolution import View
from torchcsc.psf.blind.grey import working_grey
from torchcsc.psf.blind.networks import load_network, save_network, shipped
from torchcsc.psf.blind.pyramid import Plan, levels, search
from torchcsc.psf.blind.quality import CELL, Evidence, Quality, QualityEstimator, evidence_for
from torchcsc.psf.blind.refiner import Refiner
from torchcsc.psf.blind.shapes import reach, resampled, stacked
from torchcsc.simulate.blurs import inexact_psf, warped
from torchcsc.simulate.sampling import log_uniform, one_of
from torchcsc.simulate.shaken import Shaken, random_camera_blur, random_shaken

RECIPE = Recipe(
    steps=10000, batch_size=6, learning_rate=0.0015, validation_images=60, bfloat16=True
)
PSF_SHARES = {1: 27, 5: 5, 7: 8, 11: 15, 15: 13, 19: 12, 27: 10, 35: 5, 47: 3, 71: 2}
FAULTS = {"inexact": 30, "warped": 20, "part": 15, "mirrored": 5, "mixed": 20, "unrelated": 10}
CANDIDATES = 3  # for each image, beside no blur
POOL = 800  # Cases cost far more to simulate than to learn from, so this many are kept for reuse.
FLOOR = 0.01  # Errors below this share of the scene's detail cannot be seen.
LEAST_GAIN = -4  # dB; it does not matter by how much more a PSF would spoil an image


class Case(NamedTuple):
    """The estimator's input for one image and some PSFs, the first of no blur, and the truth."""

    evidence: Evidence
    gain: Tensor
    error: Tensor


def train_quality(
    images: PathLike, output: PathLike, start: PathLike | None = None, **options: Any
) -> QualityEstimator:
    """Train on a folder of sharp pictures. ``train_to_file`` describes the options."""

    def build(recipe: Recipe) -> Task:
        paths, held_out = hold_out(usable_images(images, 64), recipe.validation_images)
        model = load_network(QualityEstimator, start) if start else QualityEstimator()
        return QualityTask(model, recipe, paths, held_out)

    return train_to_file(build, RECIPE, output, start, **options)


class QualityTask(Task):
    def __init__(
        self, model: QualityEstimator, recipe: Recipe, paths: list[Path], held_out: list[Path]
    ) -> None:
        super().__init__(model, recipe, [[_case([path], n)] for n, path in enumerate(held_out)])
        self.batch = _RecentCases(paths, recipe.seed)

    def forward(self, batch: list[Case]) -> Tensor:
        return torch.stack([_loss(self.model(x.evidence), x) for x in batch]).mean()

    def save(self, path: Path) -> None:
        save_network(self.model, path)


class _RecentCases:
    """Simulates one case for each step, and fills the batch with augmented recent ones."""

    def __init__(self, paths: list[Path], seed: int) -> None:
        self.paths, self.seed = paths, seed

    @cached_property
    def case(self) -> Callable[[tuple[int, ...]], Case]:
        return lru_cache(2 * POOL)(partial(_case, self.paths))

    def __call__(self, step: int, samples: range) -> list[Case]:
        cases = []
        for number in samples:
            random = np.random.default_rng([self.seed, step, number])
            age = int(random.integers(min(step + 1, POOL))) if number else 0
            cases.append(_augmented(self.case((self.seed, step - age, 1)), random))
        return cases


def _loss(predicted: Quality, case: Case) -> Tensor:
    """Differences between the PSFs of one image count again, since they decide the search."""

    def huber(difference: Tensor) -> Tensor:
        return (1 + difference.square()).sqrt().mean() - 1

    wrong_gain, wrong_error = (predicted.gain - case.gain)[1:], (predicted.error - case.error) / 2
    better = (4 * case.gain[1:] - 0.8).sigmoid()
    odds = functional.binary_cross_entropy_with_logits(predicted.odds[1:], better)
    gain = huber(wrong_gain) + huber(wrong_gain - wrong_gain.mean())
    return gain + huber(wrong_error[:1]) + huber(wrong_error[1:]) + 2 * odds


@torch.no_grad()
def _case(paths: list[Path], seed: int | tuple[int, ...]) -> Case:
    random = np.random.default_rng(seed)
    width = one_of(PSF_SHARES, random)
    size = max(int(log_uniform(104, 240 if width == 1 else 160, random)), 4 * width)
    size = round(size / CELL) * CELL
    shot = random_shaken(read_image(paths[int(random.integers(len(paths)))]), size, width, random)
    view = View(*working_grey(shot.stored[None], None), 1)
    psfs = [_faulty(shot.psf, random) for _ in range(CANDIDATES)]
    if random.random() < 0.6:
        psfs[0] = _searched(view, psfs[0], random)
    if width > 1 and random.random() < 0.4:
        psfs[1] = shot.psf
    psfs = [resampled(x, 1, [2 * int(n) + 3 for n in reach(x)]) for x in psfs]
    stack = stacked([torch.ones(1, 1), *psfs])
    return Case(evidence_for(view, stack), *_true_quality(shot, view, stack))


def _augmented(case: Case, random: Generator) -> Case:
    """Transpose the image, or turn it into its negative, or both."""
    maps, cells, statistics = case.evidence
    if random.random() < 0.5:
        maps, cells = maps.mT[:, [1, 0, 3, 2, 5, 4, 6, 7, 8, 9]], cells.mT
    if random.random() < 0.5:
        maps = torch.cat([-maps[:, :-1], maps[:, -1:]], dim=1)
    return case._replace(evidence=Evidence(maps, cells, statistics))


def _faulty(psf: Tensor, random: Generator) -> Tensor:
    """Return the PSF with one of the faults of an estimate. For no blur, any PSF is faulty."""
    unrelated = random_camera_blur(
        2 * int(log_uniform(2, max(*psf.shape, 24) / 2, random)) + 1, random
    )
    fault = "unrelated" if psf.numel() == 1 else one_of(FAULTS, random)
    psf = stacked([psf, unrelated if fault == "mixed" else torch.ones(1, 1)])[0]
    psf = functional.pad(psf, (2, 2, 2, 2))
    if fault == "inexact":
        return inexact_psf(inexact_psf(psf, random), random)
    if fault == "warped":
        return warped(psf, np.exp(random.normal(0, 0.25, 2) - 0.05), random.normal(0, 0.15))
    if fault == "part":
        down, across = (torch.linspace(-1, 1, n) * random.normal(0, 6) for n in psf.shape)
        part = psf * (down[:, None] + across + random.normal(0, 2)).sigmoid()
        return part / part.sum()
    if fault == "mixed":
        other = unrelated if random.random() < 0.6 else torch.ones(1, 1)
        own, other = stacked([psf, other])
        return torch.lerp(own, other, random.uniform(0.05, 0.6))
    return psf.flip(0, 1) if fault == "mirrored" else unrelated


def _searched(view: View, start: Tensor, random: Generator) -> Tensor:
    """Return the result of a short search, whose faults are made to fit the image."""
    plan = Plan([1, 1], start=start)
    if random.random() < 0.4:
        plan = Plan([*levels(view.images.shape[2:], 40), 1])
    rounds, refiner = search(view.images, view.unusable, plan), shipped(Refiner, start.device)
    psf: Any = None
    for _ in plan.shrinks:
        psf = refiner(*rounds.send(psf))
    return psf


def _true_quality(shot: Shaken, view: View, psfs: Tensor) -> tuple[Tensor, Tensor]:
    """Return each PSF's gain and error, for a Wiener filter that knows the noise."""
    sharp, clean = (luma(x[None]) for x in (shot.sharp, shot.clean))
    grid, laplacian = sharp.shape[2:], laplacian_response(sharp)
    frame, usable = centred(view.images.shape[2:], grid), ~dilate(view.unusable, 2)

    def energy(x: Tensor) -> Tensor:
        return (frame.crop(x).square() * usable).mean((1, 2, 3)) + 1e-10

    detail = energy(convolve(sharp, laplacian / (laplacian + 0.1)))
    ridge = (0.003 + 0.2 * shot.noise**2 / detail) * laplacian
    blur = spectrum(psfs[:, None], grid)
    wiener = blur.conj() / (power(blur) + ridge)
    restored = _aligned(transform(clean, 2) * wiener, sharp)
    total = energy(restored - sharp) / detail + FLOOR
    error = energy(restored - convolve(sharp, wiener * blur)) / detail + FLOOR
    return (10 * (total[0] / total).log10()).clamp_min(LEAST_GAIN), 10 * error.log10()


def _aligned(spectra: Tensor, sharp: Tensor) -> Tensor:
    """Return the images of these spectra, shifted to match ``sharp`` to a tenth of a pixel."""
    grid, images = sharp.shape[2:], []
    down, across = torch.fft.fftfreq(grid[0]), torch.fft.rfftfreq(grid[1])
    for each in spectra[:, 0]:
        cross = transform(sharp[0, 0], 2) * each.conj()
        peak = divmod(int(invert(cross, grid).argmax()), grid[1])
        rows, columns = (
            torch.exp(2j * torch.pi * torch.outer(place + torch.linspace(-0.6, 0.6, 13), frequency))
            for place, frequency in zip(_signed(peak, grid), (down, across), strict=True)
        )
        cross[:, 0] /= 2  # The other columns stand for their mirror images too.
        row, column = divmod(int((rows @ cross @ columns.T).real.argmax()), len(columns))
        images.append(invert(each * torch.outer(rows[row], columns[column]).conj(), grid))
    return torch.stack(images)[:, None]


def _signed(place: tuple[int, ...], grid: tuple[int, ...]) -> list[int]:
    return [(x + n // 2) % n - n // 2 for x, n in zip(place, grid, strict=True)]
