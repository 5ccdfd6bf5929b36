"""A detector's gain, offset and read noise: estimating what is not given, and checking the rest."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcsc.models.restorer import Options
from torchcsc.ops.noise import BANDS, MOST_PATCHES, PATCH, band_energies, patches_of
from torchcsc.ops.statistics import highest, lowest
from torchcsc.runtime import has_values

BRIGHTEST_SKY = 300.0**2  # Noise that does not grow with the signal counts as so many photons.
FEWEST_PHOTONS, MOST_PHOTONS = 1e-6, 1e10  # in the brightest sample; float32 fails beyond these


class Detector(NamedTuple):
    """The variance of a sample is ``(value − zero) / gain``, and without light it is ``offset``."""

    gain: Tensor
    zero: Tensor
    offset: Tensor

    def read_noise(self) -> Tensor:
        """Return the standard deviation of a sample without light, in photons."""
        return ((self.offset - self.zero) * self.gain).clamp_min(0).sqrt()


def detector_of(
    image: Tensor, mask: Tensor | None, options: Options, noise: Tensor | None
) -> Detector:
    """Return the detector of one image ``(1, *size)``.

    ``noise`` is the read noise in the image's units, and takes the place of that in ``options``.
    """
    gain, offset, read = options.gain, options.offset, options.read_noise
    if has_values(image) and (gain, offset, read) != (None, None, None):
        observed = image[None], None if mask is None else mask[None]
        check_proportions(float(lowest(*observed)), float(highest(*observed)), options)
    if gain is not None and offset is not None and (read is not None or noise is not None):
        variance = noise.square() * gain if noise is not None else (read or 0) ** 2 / gain
        one = image.new_ones(())
        return Detector(gain * one, offset - one * variance, offset * one)
    return _fitted(image, mask, options, noise)


def looks_like_counts(image: Tensor, mask: Tensor | None) -> bool:
    """Tell whether a ``(1, H, W)`` image is mostly dark, and far noisier where it is bright."""
    if not has_values(image):
        return False
    # Masked samples would pass for darkness and for noise. As NaN, they and their patches drop out.
    image = image.detach() if mask is None else image.detach().where(mask > 0, torch.nan)
    sample = image[:, :: 1 + image.shape[1] // 256, :: 1 + image.shape[2] // 256]
    sample = sample[~sample.isnan()]
    if not len(sample) or sample.median() - sample.min() > 0.12 * (sample.max() - sample.min()):
        return False
    means, variances = _patch_statistics(image, None)
    if len(means) < 100:
        return False
    order, few = means.argsort(), len(means) // 50
    dark, bright = variances[order[: len(order) // 2]], variances[order[-few:]]
    return bool(bright.median() > 4 * dark.median())


def check_proportions(low: float, high: float, options: Options) -> None:
    """Refuse settings that leave values from ``low`` to ``high`` no photons, or far too many."""
    if low == high == 0:  # It is a blank page.
        return
    gain, offset, read = options.gain, options.offset, options.read_noise
    light = high - (offset or 0)
    if offset is not None and light < 0:
        raise ValueError(f"the offset {offset:g} is above its highest value, {high:g}")
    if offset is not None and low - offset > 1e5 * (high - low) > 0:
        raise ValueError(f"the offset {offset:g} is far below its values, {low:g} to {high:g}")
    if gain is not None and light > 0 and not FEWEST_PHOTONS < light * gain < MOST_PHOTONS:
        raise ValueError(
            f"the gain {gain:g} makes its highest value {light * gain:.1g} photons; "
            f"expected {FEWEST_PHOTONS:g} to {MOST_PHOTONS:g}"
        )
    if read and read > MOST_PHOTONS**0.5:
        raise ValueError(
            f"the read noise {read:g} is in photons; expected {MOST_PHOTONS**0.5:g} at most"
        )
    if read and gain is not None and read > gain * (high - low) > 0:
        raise ValueError(
            f"the read noise {read:g} exceeds the whole range of its values, which is "
            f"{gain * (high - low):.3g} photons"
        )


def _fitted(image: Tensor, mask: Tensor | None, options: Options, noise: Tensor | None) -> Detector:
    """Estimate what is not given from the photon transfer curve of the image's patches.

    That is a line through their noise variances over their means. It cannot tell read noise from
    an offset, so without either the offset is taken as low as it can be, but not below zero.
    """
    gain, offset = options.gain, options.offset
    means, variances = (x.double() for x in _patch_statistics(image, mask))
    # The fit runs on the CPU, as not every GPU has float64.
    observed = image[None], None if mask is None else mask[None]
    darkest, brightest = (x(*observed).cpu().double().reshape(()) for x in (lowest, highest))
    spread = brightest - darkest + 1e-6 * brightest.abs() + 1e-30
    if not len(means):  # It is tiny or has no noise.
        means, variances = darkest[None], (1e-3 * spread)[None] ** 2
    variances = variances + (1e-5 * spread) ** 2
    low, typical = means.quantile(0.01), variances.median()
    # A crowded field may have no dark patch, but a count is never negative, dead pixels aside.
    samples = (image if mask is None else image[(mask > 0).expand_as(image)]).flatten()
    dark_samples = float(samples[:: 1 + len(samples) // 10**5].cpu().double().quantile(1e-3))
    least = (typical / BRIGHTEST_SKY).sqrt()
    # The variance without light is dark + (read × slope)², where the slope is 1 / gain.
    knows_noise = noise is not None or options.read_noise is not None
    dark, read = (0.0, options.read_noise or 0) if noise is None else (float(noise) ** 2, 0)
    fitted = variances.clamp_min(typical)
    for _ in range(8):
        # Detail that the blur has left can only add to a variance.
        weights = (variances < 4 * fitted) / fitted.square()
        level, variance = (weights @ x / weights.sum() for x in (means, variances))
        if gain is not None:
            slope = torch.full_like(level, 1 / gain)
        elif offset is not None and knows_noise:
            light, shot = (level - offset).clamp_min(1e-4 * spread), (variance - dark).clamp_min(0)
            slope = 2 * shot / (light + (light.square() + 4 * read**2 * shot).sqrt())
            slope = slope.clamp_min(least)
        else:
            # One more patch at the origin settles the slope of an image with only one level.
            run, prior = means - level, 1 / variance.square()
            rise = weights @ (run * (variances - variance)) + prior * level * variance
            slope = rise / (weights @ run.square() + prior * (level.square() + variance))
            slope = slope.clamp_min(least)
        shift = dark / slope + read**2 * slope  # from the zero up to the offset
        zero = torch.minimum(level - variance / slope, low - 0.02 * variance / slope)
        if knows_noise:
            zero = torch.minimum(zero, low - shift) if offset is None else offset - shift
        else:
            zero = zero.clamp_max(dark_samples if offset is None else offset)
        fitted = (slope * (means - zero)).clamp_min(0.1 * typical)
    if offset is not None:
        dark_level = torch.full_like(zero, offset)
    else:
        dark_level = zero + shift if knows_noise else zero.clamp_min(0)
    return Detector(*(x.to(image) for x in (1 / slope, zero, dark_level)))


def _patch_statistics(image: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return, on the CPU, the mean and the noise variance of each patch that has noise."""
    planes = image.flatten(0, -3)
    if min(planes.shape[1:]) < PATCH:
        return torch.zeros(0, device="cpu"), torch.zeros(0, device="cpu")
    stride = max(3, int((image.numel() / MOST_PATCHES) ** 0.5))
    patches = patches_of(planes, PATCH, stride).cpu()
    if mask is not None:
        whole = patches_of((mask > 0).expand_as(image).flatten(0, -3), PATCH, stride).all(1).cpu()
        patches = patches[whole] if whole.sum() > 16 else patches
    variances = band_energies(patches, PATCH)[:, :BANDS].mean(1)
    return patches.mean(1)[variances > 0], variances[variances > 0]
