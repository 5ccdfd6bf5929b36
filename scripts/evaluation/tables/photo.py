"""Photographs as cameras and editors leave them. The models get the PSF, but not the noise."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import cycle

import numpy as np
from numpy.random import Generator

from evaluation.baselines import total_variation
from evaluation.data import Data
from evaluation.data_sets import COLOUR_SCENES, LAI_PSFS, LEVIN_PHOTOGRAPHS, LEVIN_PSFS, Images
from evaluation.degradations import (
    bayer_sensor,
    central_part,
    compress,
    linear_to_srgb,
    quantise,
    rescale_psf,
    srgb_to_linear,
    valid_blur,
)
from evaluation.metrics import PSNR
from evaluation.table import Case, Row, Table
from torchcsc import disk_psf, gaussian_psf

CROP = 256
WIDE_CROP = 400

# A degradation takes a scene's name, the scene, a PSF and a random generator.
Degradation = Callable[[str, np.ndarray, np.ndarray, Generator], Case]


def white_noise(
    name: str, scene: np.ndarray, psf: np.ndarray, random: Generator, sigma: float
) -> Case:
    """Blur, add white noise of standard deviation ``sigma``, and round to 8 bits."""
    truth, blurred = valid_blur(scene, psf)
    return Case(name, truth, quantise(random.normal(blurred, sigma)), psf)


def jpeg(
    name: str, scene: np.ndarray, psf: np.ndarray, random: Generator, quality: int, sigma: float
) -> Case:
    """Blur, add white noise, and compress. The models get the opened JPEG file."""
    truth, blurred = valid_blur(scene, psf)
    return Case(name, truth, compress(random.normal(blurred, sigma), quality), psf)


def decoded_jpeg(name: str, scene: np.ndarray, psf: np.ndarray, random: Generator) -> Case:
    """Compress at quality 85, and give the models only the decoded pixels."""
    case = jpeg(name, scene, psf, random, quality=85, sigma=0.005)
    return replace(case, observed=np.asarray(case.observed))


def camera(name: str, scene: np.ndarray, psf: np.ndarray, random: Generator) -> Case:
    """Blur in linear light, measure with a Bayer sensor, convert to sRGB, and compress."""
    truth, blurred = valid_blur(srgb_to_linear(scene), psf)
    observed = compress(linear_to_srgb(bayer_sensor(blurred, random)), quality=92)
    return Case(name, linear_to_srgb(truth), observed, psf)


def lamps(name: str, scene: np.ndarray, psf: np.ndarray, random: Generator) -> Case:
    """Darken the scene by two stops, and add six lamps, 5 to 40 times as bright as white."""
    light, lamp_size, margin = 0.25 * srgb_to_linear(scene), 4, 20
    for _ in range(6):
        row, column = (random.integers(margin, n - margin - lamp_size) for n in scene.shape[:2])
        light[row : row + lamp_size, column : column + lamp_size] = random.uniform(5, 40)
    truth, blurred = valid_blur(light, psf)
    observed = quantise(random.normal(linear_to_srgb(blurred), 0.005))
    options = {"linear_light": True, "mask_clipped": True}
    return Case(name, linear_to_srgb(truth), observed, psf, options)


def hot_pixels(name: str, scene: np.ndarray, psf: np.ndarray, random: Generator) -> Case:
    """Blur, add white noise, and set one pixel in a thousand to white."""
    case = white_noise(name, scene, psf, random, sigma=0.01)
    observed = np.array(case.observed)
    observed[random.random(observed.shape[:2]) < 0.001] = 255
    return replace(case, observed=observed)


def dark_field(name: str, scene: np.ndarray, psf: np.ndarray, random: Generator) -> Case:
    """Make the darker 60 % of the grey scene nearly black, blur it, and add shot noise."""
    photons_at_white, grey = 400, scene.mean(axis=2)
    truth, blurred = valid_blur(np.maximum(grey - np.percentile(grey, 60), 0) + 0.001, psf)
    return Case(name, truth, random.poisson(photons_at_white * blurred) / photons_at_white, psf)


def wrong_psf(name: str, scene: np.ndarray, psf: np.ndarray, random: Generator) -> Case:
    """Blur with the PSF, but give the methods one that is 10 % too large or too small."""
    case = white_noise(name, scene, psf, random, sigma=0.005)
    return replace(case, psf=rescale_psf(psf, random.choice([0.9, 1.1])))


def mixed_psfs(data: Data) -> list[np.ndarray]:
    """Return a Gaussian, a disk and four measured shakes, in the order of their scenes."""
    shakes = data.load(LEVIN_PSFS)
    gaussian, disk = gaussian_psf(1.5, size=11).numpy(), disk_psf(3).numpy()
    return [gaussian, shakes[1], disk, shakes[2], shakes[5], shakes[8]]


def defocus_psfs(_: Data) -> list[np.ndarray]:
    """Return two disks and a Gaussian."""
    return [psf.numpy() for psf in (disk_psf(2.5), gaussian_psf(1.3, size=11), disk_psf(4))]


def simulated(degrade: Degradation, psfs: Callable[[Data], list[np.ndarray]] = mixed_psfs) -> Row:
    """Make the row that degrades the centre of each colour scene, with the PSFs in turn."""

    def cases(data: Data) -> list[Case]:
        return _degrade_all(data.load(COLOUR_SCENES), CROP, psfs(data), degrade)

    return cases


def wide_blurs(data: Data) -> list[Case]:
    """Blur the larger scenes, in grey, with two wide shakes and a wide disk."""
    scenes = {
        name: scene.mean(axis=2)
        for name, scene in data.load(COLOUR_SCENES).items()
        if data.quick or min(scene.shape[:2]) >= WIDE_CROP
    }
    psfs = [*data.load(LAI_PSFS), disk_psf(8 if data.quick else 25).numpy()]
    return _degrade_all(scenes, WIDE_CROP, psfs, partial(white_noise, sigma=0.01))


def real_photographs(data: Data) -> list[Case]:
    """Load Levin et al.'s photographs, which are not exactly aligned with their sharp versions."""
    return [
        Case(name, photograph.sharp, photograph.observed, photograph.psf, shifted=True)
        for name, photograph in data.load(LEVIN_PHOTOGRAPHS).items()
    ]


def _degrade_all(
    scenes: Images, crop: int, psfs: Iterable[np.ndarray], degrade: Degradation
) -> list[Case]:
    # Each row has a generator of its own, so its figures do not depend on which other rows run.
    random = np.random.default_rng(0)
    return [
        degrade(name, central_part(scene, (crop, crop)), psf, random)
        for (name, scene), psf in zip(scenes.items(), cycle(psfs))
    ]


jpeg_95 = partial(jpeg, quality=95, sigma=0.005)

TABLE = Table(
    title="Photographs",
    data_sets=[COLOUR_SCENES, LEVIN_PSFS, LAI_PSFS, LEVIN_PHOTOGRAPHS],
    rows={
        "8 bits, no noise": simulated(partial(white_noise, sigma=0)),
        "white noise 0.01": simulated(partial(white_noise, sigma=0.01)),
        "JPEG 95, noise 0.005": simulated(jpeg_95),
        "JPEG 75, noise 0.01": simulated(partial(jpeg, quality=75, sigma=0.01)),
        "JPEG 85, passed as an array": simulated(decoded_jpeg),
        "a camera: linear light, Bayer noise, JPEG 92": simulated(camera),
        "clipped lamps, with `linear_light` and `mask_clipped`": simulated(lamps),
        "0.1 % hot pixels, noise 0.01": simulated(hot_pixels),
        "400 photons at white, on a dark field": simulated(dark_field),
        "a PSF that is 10 % too large or small": simulated(wrong_psf),
        "PSFs over 50 pixels wide, noise 0.01": wide_blurs,
        "defocus, JPEG 95": simulated(jpeg_95, defocus_psfs),
        "no blur, JPEG 95": simulated(jpeg_95, lambda _: [np.ones((1, 1))]),
        "32 real photographs from a shaken camera": real_photographs,
    },
    metrics=[PSNR],
    baselines={"total variation": total_variation},
    models=["photo", "photo-2"],
)
