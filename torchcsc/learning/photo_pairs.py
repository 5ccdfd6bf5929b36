"""Training pairs for the model for photographs: a scene, an operator and a simulated camera."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchcsc.files import read_image
from torchcsc.models.photo.network import Photo2CSC, PhotoCSC
from torchcsc.models.photo.preparation.noise import NEVER, Degradation, true_levels
from torchcsc.models.photo.preparation.observation import CELL
from torchcsc.models.photo.preparation.windows import Windows
from torchcsc.models.restorer import Planes
from torchcsc.models.units import CONTRAST
from torchcsc.ops.boundary import dilate
from torchcsc.ops.differences import gradients
from torchcsc.ops.fourier import convolve, spectrum
from torchcsc.ops.scales import centred
from torchcsc.ops.statistics import CLIPPING
from torchcsc.ops.tone import SRGB_BLACK, SRGB_GAMMA, ToneCurve
from torchcsc.physics import Blur, Mosaic
from torchcsc.simulate.blurs import inexact_psf, random_sampling, varied_psf
from torchcsc.simulate.cameras import OVERLAYS, Camera, random_holes
from torchcsc.simulate.sampling import one_of
from torchcsc.simulate.scenes import Scene, random_overlay, random_scene, with_margin

# The percentage of the pairs that have a PSF of each width.
PSF_SHARES = {1: 26, 5: 3, 7: 6, 11: 15, 15: 8, 19: 10, 23: 7, 27: 7, 41: 5, 57: 9, 79: 3, 101: 1}
PERIODIC_SHARE = 0.65  # Such pairs need no padding, so all the work goes into pixels that count.
MARGIN_SHARE = 0.4  # This share of the other pairs has a flat margin.
SEAM = 3  # The loss ignores so many pixels along the edges of a periodic pair.


class PhotoBatch(NamedTuple):
    """Pairs in the model's working units. Multiplying by ``scale`` gives the image's units."""

    sharp: Tensor
    observed: Tensor
    mask: Tensor
    psf: Tensor
    scale: Tensor
    linear_light: Tensor  # This is true where the blur really acted on linear light.
    degradation: Degradation  # Its noise levels are true, but its gamma is sometimes wrong.
    periodic: bool
    overlay: Tensor  # This is added to what is observed. The loss ignores where it is not zero.
    pattern: Tensor | None = None  # one period of the samples that an operator keeps
    turn: int = 0  # From 0 to 7, this chooses the rotation or reflection that a teacher sees.

    def planes(self) -> Planes:
        """Return what a model is given, with the true degradation."""
        mask, psf = (
            None if self.mask.all() else self.mask,
            None if max(self.psf.shape[2:]) < 2 else self.psf,
        )
        pattern = None if self.pattern is None else self.pattern.cpu()
        return Planes(self.observed + self.overlay, mask, psf, None, self.degradation, pattern)

    def windows(self, kind: type[PhotoCSC]) -> Windows:
        """Return what the estimators see. Those of ``"photo"`` cannot ignore an overlay."""
        pair = self if issubclass(kind, Photo2CSC) else self._replace(overlay=0 * self.overlay)
        return kind.windows_of(pair.planes())

    def restored(self, model: PhotoCSC) -> Tensor:
        known = self.degradation
        with torch.no_grad():
            levels = model.noise_in(self.windows(type(model)))
            known = known._replace(levels=levels.where(known.stated[:, None] == 0, known.levels))
            prepared = model.observe(self.planes()._replace(extras=known), self.periodic)
        return prepared.observation.window.crop(model.restore(prepared))

    @torch.no_grad()
    def teacher_result(self, teacher: PhotoCSC) -> Tensor:
        """Restore the pair without its overlay, flipped as ``turn`` says, and undo the flips."""
        axes, transposed = [(), (2,), (3,), (2, 3)][self.turn % 4], self.turn >= 4
        flipped = (x.flip(axes) for x in (self.observed, self.mask, self.psf))
        observed, mask, psf = (x.mT if transposed else x for x in flipped)
        turned = self._replace(observed=observed, mask=mask, psf=psf, overlay=0 * observed)
        restored = turned.restored(teacher)
        return (restored.mT if transposed else restored).flip(axes)

    def errors(self, model: PhotoCSC) -> Tensor:
        return self.errors_of(self.restored(model))

    def errors_of(self, restored: Tensor) -> Tensor:
        """Return each sample's mean squared error. Errors above white hardly count."""
        sharp, known = self.sharp, self.degradation
        white = torch.where(known.top < NEVER, known.white, NEVER).view(-1, 1, 1, 1)
        scale, beyond = self.scale.view(-1, 1, 1, 1), (sharp >= white) & (restored >= white)
        errors = ((restored - torch.where(beyond, sharp, sharp.minimum(white))) * scale).square()
        errors = torch.where(beyond, 0.005 * errors.log1p(), errors)
        errors = errors * ~dilate(self.overlay.any(1, keepdim=True), 2)
        return (errors[..., SEAM:-SEAM, SEAM:-SEAM] if self.periodic else errors).mean((1, 2, 3))


def training_batch(
    paths: Sequence[Path],
    crop: int,
    key: Sequence[int],
    samples: range,
    psf: Tensor | None = None,
    periodic: bool = False,
    overlays: float = OVERLAYS,
) -> PhotoBatch:
    """Simulate pairs, each from ``key`` and its number alone. ``psf`` replaces the random PSFs."""
    random = np.random.default_rng([*key, 0])
    width = one_of(PSF_SHARES, random)
    width = width if psf is None else max(psf.shape)
    grey = random.random() < 0.3
    periodic |= random.random() < (0.85 if width == 1 else PERIODIC_SHARE if width < 17 else 0.35)
    # In a crop hardly wider than the PSF, every pixel would be at the border.
    size = max(crop, width, min(2 * width, 2 * crop)) // CELL * CELL
    if not periodic:
        size = max(size - 2 * CELL, CELL, width) + width - 1 - int(random.integers(CELL))
    pairs = []
    for number in samples:
        random = np.random.default_rng([*key, number + 1])
        camera = Camera.sample(width > 1, random, overlays)
        scene = _detailed_scene(paths, size, grey, camera.lighting, random)
        if not periodic and random.random() < MARGIN_SHARE:
            scene = with_margin(scene, 0.7 * width, random)
        blur = varied_psf(width, random) if psf is None else psf
        pairs.append(photograph(scene, blur, camera, periodic, random))
    return _concatenated(pairs)


def sampled_pair(paths: Sequence[Path], crop: int, random: np.random.Generator) -> PhotoBatch:
    """Simulate one pair whose operator is a reduction in size or a colour mosaic."""
    operator, periodic = random_sampling(random), random.random() < PERIODIC_SHARE
    mosaic, cell = isinstance(operator, Mosaic), math.lcm(CELL, operator.factor)
    size, grey = math.ceil(crop / cell) * cell, not mosaic and random.random() < 0.2
    lighting = one_of({"plain": 85, "on white": 15}, random)
    scene = _detailed_scene(paths, size, grey, lighting, random)
    return sampled(scene, operator, Camera.sample_for(mosaic, random), periodic, random)


def _detailed_scene(
    paths: Sequence[Path], size: int, grey: bool, lighting: str, random: np.random.Generator
) -> Scene:
    """Draw one scene, or the more detailed of two, since a plain crop teaches little."""
    photos = (read_image(paths[n]) for n in random.integers(len(paths), size=random.integers(1, 3)))
    scenes = [random_scene(photo, size, grey, lighting, random) for photo in photos]
    return max(scenes, key=lambda scene: float(gradients(scene.crop[None].clamp(0, 1)).abs().sum()))


def photograph(
    scene: Scene, psf: Tensor, camera: Camera, periodic: bool, random: np.random.Generator
) -> PhotoBatch:
    """Return a batch of one pair. Unless it is ``periodic``, it is the valid part of the blur."""
    grid = scene.crop.shape[1:]
    kept = grid if periodic else [n + 1 - k for n, k in zip(grid, psf.shape, strict=True)]
    valid = centred(kept, grid)

    def blurred(kernel: Tensor, gamma: float) -> Tensor:
        tone = ToneCurve(gamma)
        return valid.crop(
            tone.encode(convolve(tone.linearise(scene.crop[None]), spectrum(kernel, grid)))
        )

    given_psf = inexact_psf(psf, random) if camera.wrong_psf else psf
    gamma = SRGB_GAMMA if camera.linear_light else 1.0
    clean = blurred(psf, camera.gamma)
    stored, noise = camera.record(clean[0], random)
    misfit = clean.clamp_max(1) - blurred(given_psf, gamma).clamp_max(1)

    mask = random_holes(kept, random) if camera.holes else torch.ones(1, *kept)
    sharp, overlay = valid.crop(scene.crop), torch.zeros_like(stored)
    if camera.overlay:
        pasted, covered = random_overlay(sharp, random)
        if pasted.std() > 0:  # A part in focus has the photograph's noise, and counts in the loss.
            stored = torch.where(covered, pasted + noise, stored)
        else:
            overlay = (pasted - stored) * covered
    shot = Shot(sharp, stored, mask, overlay, noise, misfit[0])
    return _in_working_units(shot, scene, given_psf, camera, periodic, random)


def sampled(
    scene: Scene, operator: Blur, camera: Camera, periodic: bool, random: np.random.Generator
) -> PhotoBatch:
    """Return a batch of one pair, whose observation has the operator's samples in their places."""
    psf, grid = torch.ones(1, 1) if operator.psf is None else operator.psf, scene.crop.shape[1:]
    pattern = cast(Tensor, operator.pattern(psf))
    step = pattern.shape[1]
    margin = 0 if periodic else -(-len(psf) // (2 * step)) * step
    margin = min(margin, (grid[0] // step - 1) // 2 * step)
    valid = centred([n - 2 * margin for n in grid], grid)
    clean = operator.gather(valid.crop(convolve(scene.crop[None], spectrum(psf, grid))))
    stored, noise = camera.record(clean[0], random)
    mask = random_holes(clean.shape[2:], random) if camera.holes else torch.ones_like(stored[:1])
    stored, mask = (operator.scatter(x[None])[0] for x in (stored, mask))
    shot = Shot(valid.crop(scene.crop), stored, mask, 0 * stored, noise, 0 * noise)
    batch = _in_working_units(shot, scene, psf, camera, periodic, random)
    return batch._replace(observed=batch.observed * mask, pattern=pattern)


class Shot(NamedTuple):
    """A simulated photograph with white at 1, before it is standardised."""

    sharp: Tensor
    stored: Tensor
    mask: Tensor
    overlay: Tensor
    noise: Tensor
    misfit: Tensor  # what the error of the PSF does to the image


def _in_working_units(
    shot: Shot, scene: Scene, psf: Tensor, camera: Camera, periodic: bool, random: Any
) -> PhotoBatch:
    whole, observed = scene.whole.clamp_max(1), shot.mask.expand_as(shot.stored) > 0
    spread = torch.maximum(whole.var() + camera.noise**2, 0.15 * shot.stored[observed].var())
    scale = (spread + 1e-6).sqrt().view(1) / CONTRAST * math.exp(random.normal(-0.03, 0.2))
    limits = torch.tensor([[SRGB_BLACK], [1.0], [1 - CLIPPING]])
    sharp, stored, (black, white, top) = (
        (x - whole.mean()) / scale for x in (shot.sharp[None], shot.stored[None], limits)
    )
    gamma = torch.tensor([SRGB_GAMMA if camera.linear_light else 1.0])
    known = Degradation.of_white_noise(camera.noise / scale)
    known = known._replace(gamma=gamma, black=black, white=white)
    if camera.file != "floats":
        known = known._replace(top=top)
    if not camera.stated:
        levels = true_levels(shot.noise[None] / scale, shot.misfit[None] / scale)
        known = known._replace(levels=levels, stated=torch.zeros(1))
    given = sharp, stored, shot.mask[None], psf[None, None], scale
    linear = torch.tensor([camera.gamma > 1])
    return PhotoBatch(*given, linear, known, periodic, shot.overlay[None] / scale)


def _concatenated(parts: Sequence[Any]) -> Any:
    """Join batches field by field. A field that is not a tensor is the same in all of them."""
    if isinstance(parts[0], tuple):
        return type(parts[0])(*map(_concatenated, zip(*parts, strict=True)))
    return torch.cat(list(parts)) if isinstance(parts[0], Tensor) else parts[0]
