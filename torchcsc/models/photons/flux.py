"""Comparing the light of a result with that of its image."""

import warnings

import torch
from torch import Tensor

from torchcsc.models.restorer import Planes
from torchcsc.ops.statistics import per_sample
from torchcsc.runtime import has_values

MOST_OUTSIDE = 0.25  # the share of the light that may cross the frame without a warning
MOST_CHANGE = 0.15  # of the flux, which only light that crosses the frame can change


def flux_ratio(planes: Planes, sharp: Tensor) -> Tensor:
    """Return each result's light over its image's, and warn of what makes it doubtful."""
    assert planes.psf is not None
    gain, zero, floor = planes.extras
    observed = 1 if planes.mask is None else planes.mask > 0
    after = ((sharp - per_sample(floor, sharp)) * observed).flatten(1).sum(1)
    light = (planes.images.detach() - per_sample(floor, sharp)) * observed
    before = light.flatten(1).sum(1)
    flux = torch.where(before > 0, after / before, 1)
    if has_values(sharp):
        crossing = _crossing_share(light.clamp_min_(0), planes.psf.detach())
        # A sum that is mostly noise gives no ratio to speak of.
        variance = (before.abs() + (floor - zero) * light[0].numel()) / gain
        significant = before > 100 * variance.sqrt()
        if ((before < -5 * variance.sqrt()) & planes.images.flatten(1).any(1)).any():
            warnings.warn(
                "the offset, or zero, is above the mean value, and the result is never below it, "
                "so faint light is lost",
                stacklevel=2,
            )
        change = (flux - 1).abs() * significant
        if crossing.max() > MOST_OUTSIDE or change.max() > MOST_CHANGE:
            share = float(crossing.maximum(change).max())
            warnings.warn(
                f"about {share:.0%} of the light crosses the edges of the data, so the result "
                "depends on a guess at what lies outside; a deeper stack or a wider frame avoids "
                "that",
                stacklevel=2,
            )
    return flux


def _crossing_share(light: Tensor, psf: Tensor) -> Tensor:
    """Return the share of each image's light that the PSF would spread beyond the frame."""
    kept = light.new_ones(len(light))
    for axis in range(2, light.ndim):
        others = [n for n in range(1, light.ndim) if n != axis]
        profile, spread = light.sum(others), psf.sum(others)
        length, size = profile.shape[1], spread.shape[1]
        places = torch.arange(length, device=light.device)[:, None]
        places = places + torch.arange(size, device=light.device) - size // 2
        outside = ((places < 0) | (places >= length)).to(light.dtype)
        kept = kept * (1 - ((profile @ outside) * spread).sum(1) / (profile.sum(1) + 1e-30))
    return 1 - kept
