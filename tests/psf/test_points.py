"""PSFs from stars, beads and light trails."""

import numpy as np
import pytest
from scipy import ndimage, signal

from torchcsc import airy_psf, disk_psf, gaussian_psf, microscope_psf, moffat_psf, motion_psf
from torchcsc.psf.points import cleaned_psf, psf_from_point
from torchcsc.simulate.blurs import inexact_psf
from torchcsc.simulate.shaken import random_camera_blur


def gaussian(shape, centre, sigmas):
    offsets = (np.indices(shape).T - centre) / sigmas
    light = np.exp(-0.5 * (offsets**2).sum(-1)).T
    return light / light.sum()


def misplaced(psf, truth):
    """The share of the light that lies elsewhere, when the origins coincide."""
    shape = np.maximum(psf.shape, truth.shape)
    psf, truth = (
        np.pad(x, [(n // 2,) * 2 for n in shape - x.shape]) for x in (np.asarray(psf), truth)
    )
    return np.abs(psf - truth).sum() / 2


@pytest.mark.parametrize("seed", range(12))
def test_a_star_or_a_bead_among_hot_pixels_and_neighbours(seed):
    random, shape = np.random.default_rng(seed), (24, 60, 70)[seed % 2 :]
    sigmas = random.uniform(0.9, 2.2, len(shape))
    centre = np.divide(shape, 2) + random.uniform(-2, 2, len(shape))
    neighbour = centre + np.array([0, 9, 17])[-len(shape) :]
    scene = sum(3e5 * gaussian(shape, place, sigmas) for place in (centre, neighbour))
    image = random.poisson(scene + random.uniform(5, 500))
    image[..., int(centre[-2]) + 4, int(centre[-1]) - 3] = 65535
    psf = psf_from_point(image, (centre + random.uniform(-3, 3, len(shape))).astype(int))
    assert float(psf.sum()) == pytest.approx(1)
    assert psf.min() >= 0
    assert misplaced(psf, gaussian((21,) * len(shape), 10, sigmas)) < 0.04


@pytest.mark.parametrize("seed", range(4))
def test_a_long_curved_trail_on_an_uneven_ground(seed):
    random, time = np.random.default_rng(seed), np.linspace(0, 1, 3000)
    angle = random.uniform(2, 4) * time**2 + random.uniform(0, 6)
    path = 45 * np.stack([np.sin(angle), np.cos(angle)], 1)  # It starts slowly, and so brightly.
    path -= path.mean(0)
    edges = np.arange(-80.5, 81)
    truth = ndimage.gaussian_filter(np.histogramdd(path, (edges, edges))[0], 1.0) / len(time)
    ground = 20 + 30 * ndimage.gaussian_filter(random.standard_normal((301, 341)), 6)
    image = 1e5 * np.pad(truth, [(70, 70), (100, 80)]) + random.normal(ground, 2)
    psf = psf_from_point(image, (path[random.integers(3000)] + (150, 180)).astype(int))
    assert misplaced(psf, truth) < 0.06
    centroid = ndimage.center_of_mass(psf.numpy())
    np.testing.assert_allclose(centroid, np.array(psf.shape) // 2, atol=0.02)


def test_a_given_size_and_missing_samples():
    image = 10 + 1e4 * gaussian((40, 40), (20.3, 18.6), 1.5)
    image[25, 25] = np.nan
    psf = psf_from_point(image, (22, 17), size=10)
    assert psf.shape == (11, 11)
    assert misplaced(psf, gaussian((11, 11), 5, 1.5)) < 0.01


NOISE = np.random.default_rng(0).normal(100, 3, (64, 64))


@pytest.mark.parametrize(
    ("image", "place", "cause"),
    [
        (NOISE, (30, 30), "no point of light"),
        (np.ones((64, 64)), (30, 30), "no point of light"),
        (NOISE + 1e4 * gaussian((64, 64), (1, 30), 2), (2, 30), "cut off by the frame"),
        (np.pad(np.ones((3, 440)), 90), (91, 100), "no point of light; choose"),
        (NOISE, (30, 64), "outside the image"),
        (NOISE, (30,), "2 indices"),
        (np.ones((64, 64, 3)), (30, 30, 0), "grey first"),
    ],
)
def test_refusals_name_the_cause(image, place, cause):
    with pytest.raises(ValueError, match=cause):
        psf_from_point(image, place)


@pytest.mark.parametrize("hot", [False, True])
@pytest.mark.parametrize("ground", [0, 3, 100])
@pytest.mark.parametrize("shift", [0, 1])
def test_a_widefield_bead_keeps_its_haze(hot, ground, shift):
    truth = microscope_psf(1.2, 520, 1.33, (300, 110), (9, 31)).double().numpy()
    stack = np.pad(truth, [(2 + shift, 2 - shift), (3, 3), (3 - shift, 3 + shift)])
    stack = np.random.default_rng(0).poisson(1e6 * stack + ground).astype(float)
    stack[:, 9, 12] += 6e4 * hot
    psf = cleaned_psf(stack)
    assert misplaced(psf / psf.sum(), truth) < 0.05


@pytest.mark.parametrize("sky", [0, 30, 1000])
def test_a_crop_around_a_star(sky):
    random = np.random.default_rng(0)
    crop = random.normal(sky + 1e5 * gaussian((24, 25), (13.4, 10.7), 1.4), 8)
    crop[3, 4] = 5e4
    assert misplaced(cleaned_psf(crop), gaussian((25, 25), 12, 1.4)) < 0.02


def test_a_psf_that_is_clean_already_is_left_alone():
    psfs = [builder(x) for builder in (airy_psf, disk_psf, moffat_psf) for x in (1, 1.7, 2, 5.5)]
    psfs += [gaussian_psf(sigma, n) for sigma in (0.3, 1, 3, 5, 20) for n in (8, 15, 31)]
    psfs += [motion_psf(25, 30), signal.convolve(motion_psf(15, 70), moffat_psf(2))]
    psfs += [microscope_psf(1.4, 520, 1.515, (300, n), (9, 25)) for n in (65, 130, 400)]
    for psf in (np.asarray(x, float) for x in [*psfs, np.ones((5, 9, 9))]):
        np.testing.assert_array_equal(cleaned_psf(psf), psf)


@pytest.mark.parametrize("width", [7, 9, 11, 15, 27])
def test_a_psf_whose_light_reaches_its_rim_is_no_raw_crop(width):
    random = np.random.default_rng(width)
    radii = np.hypot(*np.indices((width, width)) - width // 2)
    for _ in range(20):
        shake = random_camera_blur(width, random)
        rows, columns = np.nonzero((shake > 1e-3 * shake.max()).numpy())
        tight = shake[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
        disk = (width / 2 - random.uniform(0, 1) - radii).clip(0, 1)
        centre, sigmas = random.normal(width // 2, 0.4, 2), random.uniform(0.1, 0.3, 2) * width
        psfs = [shake, tight, inexact_psf(shake, random), (255 * shake / shake.max()).round()]
        for psf in (
            np.asarray(x, float) for x in [*psfs, disk, gaussian(radii.shape, centre, sigmas)]
        ):
            np.testing.assert_array_equal(cleaned_psf(psf), psf)
