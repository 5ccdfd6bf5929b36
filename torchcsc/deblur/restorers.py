"""How each kind of model restores images."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from torchcsc.deblur.noise import measure_noise
from torchcsc.deblur.planes import Footprint, Planes, Prepared, Restorer
from torchcsc.deblur.units import CONTRAST, Units, average
from torchcsc.layer import MaskedCSC
from torchcsc.operators.colour import opponent
from torchcsc.runtime import has_values
from torchcsc.solvers.problem import per_sample
from torchcsc.unrolled.admm import TunedCSC
from torchcsc.unrolled.network import UnrolledCSC

TRAINED_NOISE = (0.002, 0.1)  # for images in [0, 1]
TRAINED_PSF = 27
LEAST_NOISE = 0.001  # once the contrast is normalised
WIDEST_PSF = 45  # Up to here the models hold up beyond their training.


class LayerRestorer(Restorer):
    """A layer with its own λ, which sees images in the units that they come in.

    It solves with the blurred dictionary and reconstructs with the sharp one.
    """

    def __init__(self, model: Any) -> None:
        if model.dictionary.ndim != 4:
            shape = tuple(model.dictionary.shape)
            raise ValueError(f"model must have a 2-D dictionary, got one of shape {shape}")
        super().__init__(model)

    def prepare(self, given: Planes) -> Prepared:
        """A grey model gets each channel as an image, and RGB in the opponent basis."""
        images, mask = given.images, given.mask
        channels, group = images.shape[1], self.model.dictionary.shape[1]
        if group not in (1, channels):
            raise ValueError(
                f"image has {channels} channels but the model's dictionary has {group}"
            )
        # Channels can be mixed only where all of them are seen at the same pixels.
        if channels == 3 and group == 1 and _same_in_channels(mask):
            planes = given._replace(images=opponent(images)).regrouped(1)
            return Prepared(planes, lambda sharp: opponent(sharp.view(images.shape), inverse=True))
        return Prepared(given.regrouped(group), lambda sharp: sharp.view(images.shape))

    def footprint(self, planes: Planes) -> Footprint:
        kernel, exact = max(self.model.dictionary.shape[2:]), self.model.padding
        blur = 1 if planes.psf is None else max(planes.psf.shape[2:])
        padding = 2 * exact if isinstance(exact, int) else blur + kernel + 32
        return Footprint(self.model.working_maps(), padding, 16 + kernel // 2 + ringing(planes.psf))

    def restore(self, planes: Planes) -> Tensor:
        return self.model.solve(planes.images, planes.mask, psf=planes.psf).reconstruct()


class WhiteNoiseRestorer(LayerRestorer):
    """A trained model, which sets λ from the level of white noise, in standard units."""

    own_units = True

    def prepare(self, given: Planes) -> Prepared:
        if given.noise is None:
            given = given._replace(noise=measure_noise(given.images, given.mask))
        (images, mask, psf, noise), recombine = super().prepare(given)
        assert noise is not None
        units = Units.standard(images, mask, noise)
        images, level = units.to_working(images, self.dtype), noise / units.scale.flatten()
        if psf is not None:
            _warn_outside_training(psf, level)

        def finish(sharp: Tensor) -> Tensor:
            if psf is None:
                sharp = within_noise(sharp, images, mask, level)
            return recombine(units.from_working(sharp))

        return Prepared(Planes(images, mask, psf, level.clamp_min(LEAST_NOISE)), finish)

    def restore(self, planes: Planes) -> Tensor:
        images, mask, psf, noise = planes
        return self.model.solve(images, mask, psf=psf, noise=noise).reconstruct()


RESTORERS: dict[type, Any] = {
    UnrolledCSC: WhiteNoiseRestorer,
    TunedCSC: WhiteNoiseRestorer,
    MaskedCSC: LayerRestorer,
}


def restorer_for(model: object) -> Restorer:
    for kind in type(model).__mro__:
        if kind in RESTORERS:
            return RESTORERS[kind](model)
    raise TypeError(
        f"model must be a name, a path, a MaskedCSC or an UnrolledCSC, got {type(model).__name__}"
    )


def within_noise(sharp: Tensor, images: Tensor, mask: Tensor | None, noise: Tensor) -> Tensor:
    """Without blur, the truth is no farther from the observed pixels than the noise, even zero."""
    change = sharp - images if mask is None else (sharp - images) * (mask > 0)
    moved = (average(change.square(), mask) + torch.finfo(sharp.dtype).tiny).sqrt()
    return sharp - (1 - per_sample(noise, moved) / moved).clamp_min(0) * change


def ringing(psf: Tensor | None) -> int:
    """How far a tile's border rings: ten RMS radii, which is three lengths of a streak."""
    if psf is None:
        return 0
    height, width = psf.shape[2:]
    if not has_values(psf):
        return 3 * max(height, width)
    rows, columns = (torch.arange(n, device=psf.device) - n // 2 for n in (height, width))
    mass = psf.detach().abs()
    spread = (mass * (rows[:, None] ** 2 + columns**2)).sum((1, 2, 3)) / mass.sum((1, 2, 3))
    return max(math.ceil(10 * spread.max().sqrt()), height, width)


def _same_in_channels(mask: Tensor | None) -> bool:
    if mask is None or mask.shape[1] == 1:
        return True
    return has_values(mask) and bool((mask == mask[:, :1]).all())


def _warn_outside_training(psf: Tensor, level: Tensor) -> None:
    if not has_values(psf, level):
        return
    if (level < LEAST_NOISE).any():
        warnings.warn(
            f"the noise is below the trained range, so {LEAST_NOISE / CONTRAST:.1%} of the image's "
            "standard deviation is assumed; for cleaner data use a MaskedCSC with a small lam as "
            "the model",
            stacklevel=2,
        )
    if max(psf.shape[2:]) > WIDEST_PSF:
        warnings.warn(
            f"the PSF is {psf.shape[3]}×{psf.shape[2]}, but the models were trained up to "
            f"{TRAINED_PSF}×{TRAINED_PSF}, so the borders may ring; if they do, shrink image and "
            "PSF, or use a MaskedCSC with a few hundred iterations as the model",
            stacklevel=2,
        )
