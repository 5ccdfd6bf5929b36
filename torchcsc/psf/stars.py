"""A PSF from the stars of an image or the beads of a volume, by finding and averaging them."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage, optimize
from skimage.feature import peak_local_max
from torch import Tensor

from torchcsc.psf import points

SIGNIFICANCE = 12  # standard deviations by which a star stands out
MOST_STARS = 60
LOOK = 12  # pixels around a peak, in which its width is measured
ALIKE = 0.12  # how much the widths of stars may differ
REACH = 5  # of the PSF, in full widths at half maximum; along a stack's depth it is 3
NEIGHBOUR = 0.05  # of a star's height; a brighter source within half the reach disqualifies it


class Average(NamedTuple):
    stamp: np.ndarray  # It is centred, and still holds noise.
    stars: int  # how many went into it


class _Star(NamedTuple):
    centre: np.ndarray
    height: float
    widths: np.ndarray  # at half maximum, along each axis


def average_star(image: np.ndarray) -> Average:
    """Average the unsaturated, isolated stars of ``(H, W)``, or the beads of ``(D, H, W)``.

    NaN counts as missing. Galaxies, clusters and cosmic rays are told from stars by their widths.
    """
    kind = "star" if image.ndim == 2 else "bead"
    peaks, heights = _peaks(image)
    clipped = _saturation_level(image)
    found = [_measured(image, peak, clipped) for peak in peaks[: 4 * MOST_STARS]]
    stars = _alike([star for star in found if star is not None])
    if not stars:
        raise ValueError(f"no unsaturated {kind} stands out in it; give a PSF")
    widths = np.median([star.widths for star in stars], axis=0)
    reach = np.ceil(widths * [3, REACH, REACH][-image.ndim :]).astype(int)

    def is_isolated(star: _Star) -> bool:
        distances = np.linalg.norm((peaks - star.centre) / reach, axis=1)
        own, *others = np.argsort(distances)[:20]
        near = [n for n in others if distances[n] < 0.5]
        room = np.minimum(star.centre, np.subtract(image.shape, 1) - star.centre)
        return bool((room >= reach / 3).all() and (heights[near] < NEIGHBOUR * heights[own]).all())

    stars = list(filter(is_isolated, stars))[:MOST_STARS]
    if not stars:
        raise ValueError(f"every {kind} in it has a close neighbour or is at the edge; give a PSF")
    return Average(_combined([_stamp(image, star, reach) for star in stars]), len(stars))


def psf_of(average: Average) -> Tensor:
    """Return the average as a PSF, without the noise around it."""
    spot = points.spot_at(average.stamp, tuple(n // 2 for n in average.stamp.shape))
    if spot is None:
        raise ValueError("its stars are too faint against their surroundings; give a PSF")
    return torch.from_numpy(points.centred(spot.light)).float()


def moffat_of(average: Average) -> tuple[float, float]:
    """Return the arguments of ``moffat_psf`` that fit a 2-D average best."""
    stamp = average.stamp / average.stamp.max()
    squared = ((np.indices(stamp.shape).T - np.array(stamp.shape) // 2) ** 2).sum(-1).T

    def misfit(numbers: np.ndarray) -> np.ndarray:
        fwhm, beta, height, sky = numbers
        model = height * (1 + squared * (2 ** (1 / beta) - 1) * (2 / fwhm) ** 2) ** -beta + sky
        # The wings decide beta, and have less shot noise than the core.
        return ((model - stamp) / np.sqrt(np.abs(model) + 0.02)).ravel()

    start = [max(len(stamp) / 2 / REACH, 1), 3, 1, 0]
    bounds = [0.5, 1.5, 0.1, -1], [len(stamp), 20, 10, 1]
    fwhm, beta, *_ = optimize.least_squares(misfit, start, bounds=bounds).x
    return round(float(fwhm), 2), round(float(beta), 2)


def _peaks(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the places and heights of the peaks of a difference of Gaussians, highest first."""
    samples = image.astype(np.float32)
    if (missing := ~np.isfinite(samples)).any():
        samples[missing] = 0 if missing.all() else np.median(samples[~missing])
    detail = ndimage.gaussian_filter(samples, 1) - ndimage.gaussian_filter(samples, 4)
    noise = points.robust_deviation(detail.ravel()[:: 1 + detail.size // 10**6])
    least = max(SIGNIFICANCE / 3 * noise, 1e-4 * detail.max())
    peaks = peak_local_max(detail, threshold_abs=least, exclude_border=False)
    return peaks, detail[tuple(peaks.T)]


def _saturation_level(image: np.ndarray) -> float:
    """Return the value from which samples may be clipped, which several then share."""
    top = np.fmax.reduce(image, axis=None)
    full = image.dtype.kind in "iu" and top == np.iinfo(image.dtype).max
    return 0.98 * float(top) if full or np.count_nonzero(image == top) > 1 else np.inf


def _cut(image: np.ndarray, middle: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the samples within ``reach`` of a place, without hot pixels, and their corner."""
    corner = np.maximum(middle - reach, 0)
    window = tuple(map(slice, corner, middle + reach + 1))
    return points.without_hot_pixels(points.filled(image[window])), corner


def _measured(image: np.ndarray, peak: np.ndarray, clipped: float) -> _Star | None:
    """Return the source at a peak, unless it is faint, clipped, damaged or cut off."""
    cut, corner = _cut(image, peak, np.full(image.ndim, LOOK))
    place = tuple(peak - corner)
    background = points.background_at(cut, place)
    light = cut - background.level
    if light[place] <= SIGNIFICANCE * background.noise or light[place] <= 0:
        return None
    parts = ndimage.label(light > 0.2 * light[place])[0]
    core = parts == parts[place]
    indices = np.argwhere(core)
    if indices.min() == 0 or (indices + 1 == cut.shape).any() or core.sum() < 3:
        return None
    if not (image[tuple((indices + corner).T)] < clipped).all():  # NaN fails this too.
        return None
    height = light[core].max()
    centre = points.centre_of(light * core, bright_only=True)
    weights = (light[core] - 0.1 * height).clip(0)
    variances = np.average((indices - centre) ** 2, axis=0, weights=weights)
    # The factor is that of a Gaussian which is cut off in this way.
    return _Star(centre + corner, height, 3.15 * np.sqrt(variances + 0.01))


def _alike(sources: list[_Star]) -> list[_Star]:
    """Return the group of similar widths that has the most members, with bright ones counting more.

    All point sources have the PSF's width, whereas other objects each have their own.
    """
    if not sources:
        return []
    logs = np.log([source.widths for source in sources])
    similar = np.abs(logs[:, None] - logs).max(-1) < ALIKE
    votes = similar @ np.sqrt([source.height for source in sources])
    # Of two groups the narrower is more likely that of the stars.
    chosen = similar[(votes * np.exp(-2 * logs.mean(1))).argmax()]
    return [source for source, keep in zip(sources, chosen, strict=True) if keep]


def _stamp(image: np.ndarray, star: _Star, reach: np.ndarray) -> tuple[np.ndarray, float]:
    """Return a star centred and scaled, with NaN beyond the frame, and the noise of its wings."""
    middle = star.centre.round().astype(int)
    cut, corner = _cut(image, middle, reach + 3)
    background = points.background_at(cut, tuple(middle - corner))
    stamp = points.resampled_at(cut - background.level, star.centre - corner, reach.tolist())
    places = np.indices(stamp.shape).T + star.centre - reach
    stamp[((places < 0) | (places > np.subtract(image.shape, 1))).any(-1).T] = np.nan
    core = tuple(slice(n - k, n + k + 1) for n, k in zip(reach, reach // REACH, strict=True))
    flux = max(float(np.nansum(stamp[core])), star.height)
    # The last term keeps one very bright star from outvoting all others.
    return stamp / flux, float(
        np.hypot(background.noise + background.texture, 1e-3 * star.height)
    ) / flux


def _combined(stamps: list[tuple[np.ndarray, float]]) -> np.ndarray:
    """Return the weighted mean, without the samples that a neighbour or a defect has raised."""
    stack = np.ma.masked_invalid([stamp for stamp, _ in stamps])
    noise = np.reshape([level for _, level in stamps], (-1, *[1] * (stack.ndim - 1)))
    median = np.ma.median(stack, axis=0)
    stack = np.ma.masked_where((stack - median > 4 * noise + 0.2 * abs(median)).filled(True), stack)
    weights = np.broadcast_to(noise**-2, stack.shape)
    return np.ma.filled(np.ma.average(stack, axis=0, weights=weights), 0)
