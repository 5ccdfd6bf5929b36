"""A PSF from the picture of a point of light: a star, a bead, or a lamp's trail in a photograph.

The functions take images ``(H, W)`` and volumes ``(D, H, W)``. Hot pixels and the background are
judged within planes, since a camera's defect repeats in every slice, and a microscope's haze fills
every slice but the one in focus.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from torchcsc import checks

NEAR = 5  # pixels from the given place, within which the point of light is looked for
REACHES = (16, 32, 64, 128, 256)  # of the cut-outs that are tried; volumes stop at the third
SMOOTHING = 1.0  # pixels; the Gaussian under which faint light is told from noise
CORE = 0.03  # of the peak; what is joined at this level is one source, as a trail's parts are
FAINTEST = 1e-4  # of the peak
MAD_TO_SIGMA = 1.4826


class Background(NamedTuple):
    """What surrounds a point of light."""

    level: float
    noise: float  # the standard deviation of single samples
    clutter: float  # that of smoothed samples
    texture: float  # what the scene itself adds to that, beyond the noise


class Spot(NamedTuple):
    """One source of light, in the frame of the cut-out in which it was found."""

    light: np.ndarray  # It is not negative, and is zero away from the source.
    core: np.ndarray  # true at its bright part


def psf_from_point(image: Any, place: Sequence[int], size: int | None = None) -> Tensor:
    """Cut a point of light out of an image or a volume, and return it as a PSF.

    It is freed of hot pixels, background and neighbours, and centred to a fraction of a pixel: on
    its centroid in an image, and on the centroid of its bright part in a volume.

    Args:
        image: Linear intensities ``(H, W)`` or ``(D, H, W)``. NaN counts as missing.
        place: One index for each axis, within 5 pixels of the star, the bead or the trail.
        size: The side of the result, which is made odd. By default it holds all the light that is
            connected to the point and stands out from the surroundings.

    Returns:
        A float32 tensor of odd sizes, which is not negative and sums to 1.

    Raises:
        ValueError: Nothing stands out there, or what does is cut off by the frame or is too large.
    """
    image, start = _checked(image, place)
    return psf_at(image, start, size, str(tuple(start.tolist())))


def psf_at(
    image: np.ndarray, start: np.ndarray, size: int | None, where: str, most: int = REACHES[-1]
) -> Tensor:
    """Do the work of ``psf_from_point`` within ``most`` pixels. Errors call the place ``where``."""
    size = None if size is None else checks.integer("size", size, 3)
    reaches = [n for n in REACHES[: 3 if image.ndim == 3 else None] if n <= most]
    for reach in reaches if size is None else [size + NEAR]:
        window = tuple(slice(max(n - reach, 0), n + reach + 1) for n in start)
        corner = np.array([part.start for part in window])
        cut = without_hot_pixels(filled(image[window]))
        spot = spot_at(cut, _brightest_near(cut, start - corner))
        # A cut-out that the light nearly fills has no true background on its rim.
        if spot and np.abs(np.argwhere(spot.light) + corner - start).max() < 0.75 * reach:
            break
    if spot is None:
        raise ValueError(f"no point of light stands out within {NEAR} pixels of {where}")
    core = (np.argwhere(spot.core) + corner)[:, -2:]
    if core.min() == 0 or (core + 1 == image.shape[-2:]).any():
        raise ValueError(f"the light at {where} is cut off by the frame; choose another point")
    if size is None and np.abs(core - start[-2:]).max() >= 0.75 * reach:
        raise ValueError(
            f"the bright region at {where} reaches over {int(0.75 * reach)} pixels, so it is no "
            "point of light; choose one that stands alone on a dark ground"
        )
    psf = centred(spot.light, None if size is None else [size // 2] * image.ndim)
    return torch.from_numpy(psf).float()


def cleaned_psf(weights: np.ndarray) -> np.ndarray:
    """Return the PSF that an array shows, which may be a raw crop around a star or a bead.

    A raw crop is known by its background or its noise, and is treated as by ``psf_from_point``.
    Any other array is a PSF already. In two dimensions it is returned as it is. In three it loses
    its hot pixels, and is centred if its focus lies nearer to another voxel than to the origin.
    """
    if min(weights.shape[-2:]) < 7:
        return weights
    volume, origin = weights.ndim == 3, np.array(weights.shape) // 2
    if volume and weights.flat[0] == weights.max() and weights.flat[-1] > 4 * np.median(weights):
        weights = np.fft.fftshift(weights)  # It is split over the corners.
    repaired = without_hot_pixels(weights)
    peak = _brightest(_smoothed(repaired))
    if _is_raw(repaired, peak) and (spot := spot_at(repaired, peak)):
        return centred(spot.light)
    if not volume:
        return weights
    # The peak of a PSF that is narrower than a pixel looks like a hot one.
    repaired[:, origin[1], origin[2]] = weights[:, origin[1], origin[2]]
    if repaired.max() <= 0:
        return weights
    return repaired if np.abs(centre_of(repaired) - origin).max() < 0.45 else centred(repaired)


def filled(image: np.ndarray) -> np.ndarray:
    """Return float64 samples, in which each missing one has the value of the nearest other."""
    image, missing = image.astype(np.float64), ~np.isfinite(image)
    if missing.all() or not missing.any():
        return np.where(missing, 0, image)
    return image[tuple(ndimage.distance_transform_edt(missing, None, False, True))]


def without_hot_pixels(image: np.ndarray) -> np.ndarray:
    """Replace samples that are sharper than any optics could make them, alone or in pairs.

    As in van Dokkum (2001), a sample's excess over its neighbours is compared with the noise, and
    with the neighbours' own excess over their surroundings, which a true peak raises.
    """
    inner, outer = (
        np.pad(np.zeros((n, n), bool), 1, constant_values=True)[(None,) * (image.ndim - 2)]
        for n in (1, 3)
    )
    neighbours = ndimage.rank_filter(image, -2, footprint=inner, mode="mirror")
    structure = neighbours - ndimage.median_filter(image, footprint=outer, mode="mirror")
    hot = image - neighbours > np.maximum(8 * np.abs(structure), 6 * noise_of(image))
    return np.where(hot, ndimage.median_filter(image, footprint=inner, mode="mirror"), image)


def noise_of(samples: np.ndarray) -> float:
    """Return a robust standard deviation of white noise, from second differences along rows."""
    return robust_deviation(np.diff(samples, 2)) / 6**0.5 if samples.shape[-1] > 2 else 0.0


def centre_of(light: np.ndarray, bright_only: bool = False) -> np.ndarray:
    """Return the indices of the centroid. In a volume only the bright part ever counts.

    Each slice of a widefield PSF holds the same light, so its centroid says nothing of the focus.
    """
    if bright_only or light.ndim == 3:
        light = light - 0.25 * light.max()
    return np.array(ndimage.center_of_mass(light.clip(0)))


def centred(light: np.ndarray, reach: Sequence[int] | None = None) -> np.ndarray:
    """Return the light moved to the middle of an array of odd sizes, and scaled to sum to 1.

    The array extends ``reach`` from its middle along each axis, or as far as the light does.
    """
    centre = centre_of(light)
    if reach is None:
        reach = np.abs(np.argwhere(light > 0) - centre).max(0).round().astype(int).tolist()
    psf = resampled_at(light, centre, reach).clip(0)
    # Clipping the spline's overshoot moves the centre a little, which a second pass allows for.
    psf = resampled_at(light, centre + centre_of(psf) - reach, reach).clip(0)
    psf[psf < 1e-7 * psf.max()] = 0
    return psf / psf.sum()


def resampled_at(image: np.ndarray, centre: np.ndarray, reach: Sequence[int]) -> np.ndarray:
    """Interpolate the samples within ``reach`` of a fractional place, with zeros outside."""
    shape, corner = tuple(2 * n + 1 for n in reach), centre - reach
    return ndimage.affine_transform(image, np.eye(image.ndim), corner, shape, mode="grid-constant")


def _checked(image: Any, place: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    image = np.asarray(image.detach().cpu() if isinstance(image, Tensor) else image)
    if image.dtype.kind not in "biuf":
        raise TypeError(f"image must hold real numbers, got {image.dtype}")
    if image.ndim not in (2, 3) or not image.size or min(image.shape[-2:]) < 7:
        raise ValueError(
            f"image must have shape (H, W) or (D, H, W), at least 7 pixels high and wide, got "
            f"{image.shape}; make a colour image grey first"
        )
    indices = np.asarray(place)
    if indices.shape != (image.ndim,) or indices.dtype.kind not in "iuf":
        raise ValueError(f"place must be {image.ndim} indices, one for each axis, got {place!r}")
    if not ((indices >= 0) & (indices.round() < image.shape)).all():
        raise ValueError(f"place {place!r} lies outside the image, of shape {image.shape}")
    return image, indices.round().astype(int)


def spot_at(cut: np.ndarray, peak: tuple[int, ...]) -> Spot | None:
    """Separate the source at ``peak`` from all else, or return None if it does not stand out."""
    from skimage.segmentation import watershed

    background = background_at(cut, peak)
    light = cut - background.level
    smooth = _smoothed(light)
    if smooth[peak] <= 6 * background.clutter + 1e-9 * abs(background.level):
        return None
    # Texture comes in large patches, which would cling to the source, so it counts twice.
    floor = max(2 * (background.clutter + background.texture), FAINTEST * smooth[peak])
    joined = np.ones((3,) * cut.ndim)
    cores = ndimage.label(smooth > max(5 * background.clutter, CORE * smooth[peak]), joined)[0]
    # Where the wings of two sources meet, each keeps its own side of the valley.
    own = watershed(-smooth, cores, mask=smooth > floor) == cores[peak]
    # Clipping noisy wings at zero would add light to them, so they are smoothed first.
    faint = smooth < 2 * background.noise
    wings = _smoothed(light * faint) / _smoothed(1.0 * faint).clip(1e-6)
    light = np.where(faint, wings, light).clip(0) * own
    return Spot(light, cores == cores[peak]) if light.any() else None


def background_at(cut: np.ndarray, peak: tuple[int, ...]) -> Background:
    """Measure the background on the rim of the plane that holds the peak."""
    plane, smooth = (_rim(x[peak[:-2]]) for x in (cut, _smoothed(cut)))
    # The median of the smoothed plane is finer than that of whole counts.
    level = float(np.median(_rim(_smoothed(cut[peak[:-2]]))))
    noise = noise_of(plane)
    smoothed_noise = noise / (2 * SMOOTHING * np.pi**0.5) ** (cut.ndim / 2)
    texture = max(robust_deviation(smooth) - smoothed_noise, 0)
    return Background(level, noise, smoothed_noise + texture, texture)


def _is_raw(weights: np.ndarray, peak: tuple[int, ...]) -> bool:
    """Return whether a spot lies on a flat or noisy ground that holds part of the array's sum.

    A ground is alike all along the rim, and the light of a PSF that reaches the rim is not.
    """
    plane, total = weights[peak[:-2]], np.abs(weights).sum()
    rim = _rim(plane)
    level = float(np.median(rim))
    if plane.max() - level < max(level - plane.min(), 0.25 * level):
        return False  # It is flat, or dark on white.
    if (rim == 0).mean() > 0.25:
        return False  # It was computed, or has been cleaned.
    # Diffraction rings pass for noise, but are symmetric, and a PSF's own slopes are smooth.
    asymmetry = robust_deviation(rim - _rim(plane[::-1, ::-1]))
    noise = min(asymmetry, robust_deviation(np.diff(rim, 4)) / 70**0.5)
    spread = np.quantile(np.abs(rim - level), 0.8)  # For noise alone, this is 1.3 deviations.
    if spread <= 0.06 * level + 2.5 * noise and level * weights.size > 0.25 * total:
        return True
    return bool(spread < 2.5 * noise and (abs(level) + noise) * weights.size > 0.02 * total)


def _brightest_near(cut: np.ndarray, place: np.ndarray) -> tuple[int, ...]:
    near = np.zeros(cut.shape, bool)
    near[tuple(slice(max(n - NEAR, 0), n + NEAR + 1) for n in place)] = True
    return _brightest(np.where(near, _smoothed(cut), -np.inf))


def _brightest(image: np.ndarray) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(image.argmax(), image.shape)))


def _rim(plane: np.ndarray) -> np.ndarray:
    """Return the two outermost rows and columns of each side, as two rows."""
    return np.hstack([plane[:2], plane[-2:], plane[:, :2].T, plane[:, -2:].T])


def _smoothed(image: np.ndarray) -> np.ndarray:
    return ndimage.gaussian_filter(image, SMOOTHING)


def robust_deviation(samples: np.ndarray) -> float:
    """Return the standard deviation of normal samples from their median absolute deviation."""
    return MAD_TO_SIGMA * float(np.median(np.abs(samples - np.median(samples))))
