"""Running a model on blurred images, in the units and the range that it was trained for."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsc.layer import MaskedCSC
from torchcsc.runtime import has_values
from torchcsc.solvers.problem import per_sample
from torchcsc.tuned import TunedCSC
from torchcsc.unrolled import UnrolledCSC

CONTRAST = 0.2  # Trained models see images of zero mean and this standard deviation.
TRAINED_NOISE = (0.002, 0.1)  # for images in [0, 1]
TRAINED_PSF = 27
LEAST_NOISE = 0.001  # once the contrast is normalised
WIDEST_PSF = 45  # Up to here the models hold up beyond their training.


class Planes(NamedTuple):
    """Images that are restored independently; every field has one entry for each."""

    images: Tensor
    mask: Tensor | None
    psf: Tensor | None
    noise: Tensor


def reconstruct(model: MaskedCSC | UnrolledCSC, planes: Planes) -> Tensor:
    """Solve with the blurred dictionary and reconstruct with the sharp one."""
    images, mask, psf, noise = planes
    if isinstance(model, UnrolledCSC):
        return model.solve(images, mask, psf=psf, noise=noise).reconstruct()
    if isinstance(model, TunedCSC):
        return model.solve_noisy(images, mask, psf, noise).reconstruct()
    return model.solve(images, mask, psf=psf).reconstruct()


def in_trained_units(restore: Callable[[Planes], Tensor], planes: Planes) -> Tensor:
    """Call ``restore`` with offset and scale taken out, and put them back afterwards."""
    images, mask, psf, noise = planes
    observed = None if mask is None else mask > 0

    def average(x: Tensor) -> Tensor:
        if observed is None:
            return x.mean((1, 2, 3), keepdim=True)
        return per_sample((x * observed).sum((1, 2, 3)) / observed.sum((1, 2, 3)), x)

    mean, noise = average(images), per_sample(noise, images)
    images = images - mean
    tiny = torch.finfo(images.dtype).tiny
    scale = (torch.maximum(average(images.square()), noise.square()) + tiny).sqrt() / CONTRAST
    images, level = images / scale, noise / scale
    if psf is not None:
        _warn_outside_training(psf, level)
    sharp = restore(Planes(images, mask, psf, level.flatten().clamp_min(LEAST_NOISE)))
    if psf is None:
        # The truth is no farther from the observed pixels than the noise, even if that is zero.
        change = sharp - images if observed is None else (sharp - images) * observed
        excess = (1 - level / (average(change.square()) + tiny).sqrt()).clamp_min(0)
        sharp = sharp - excess * change
    return torch.addcmul(mean, sharp, scale)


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
