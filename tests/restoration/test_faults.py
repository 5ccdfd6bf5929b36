"""The default on camera grain, tiny pictures, lights at night, speckles and frames."""

import warnings
from unittest import mock

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import skimage.data
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from tests.models.test_sparse_photo import PSFS, SCENES, shot
from tests.psf.test_blind import HOOK
from tests.restoration.test_photographs import blurred, stored
from torchcsc import gaussian_psf, load_model, restore
from torchcsc.models.photo.network import Photo2CSC
from torchcsc.models.photo.preparation.frames import frame_of
from torchcsc.models.photo.preparation.grain import GrainEstimator

pytestmark = pytest.mark.filterwarnings("ignore:this looks like photon counts")
seeds, psfs = st.integers(0, 999), st.sampled_from(PSFS)
few = settings(max_examples=6, phases=[Phase.generate])


def psnr(image, truth):
    image = image / 255 if image.dtype == np.uint8 else image
    return -10 * np.log10(np.mean((image - truth) ** 2))


def night(seed, psf, size=176):
    """A dim scene with small lights, and its JPEG, in which most of their trails are clipped."""
    random = np.random.default_rng(seed)
    light = 0.15 * SCENES[seed % 3][60:, 150:][:size, :size] ** 2.2
    for number in range(9):
        row, column = (np.array(divmod(number, 3)) + random.uniform(0.8, 1.2, 2)) * size / 4
        light[int(row), int(column)] = random.uniform(15, 80)
    lens = torch.conv2d(psf[None], gaussian_psf(0.6, 5)[None, None], padding=4)[0]
    sharp, shaken = (x.clip(0, 1) ** (1 / 2.2) for x in blurred(light, lens))
    return sharp, stored(shaken, format="JPEG", quality=92), lens


@pytest.mark.parametrize("seed", range(3))
def test_grain_that_is_several_pixels_wide_is_removed(seed):
    random = np.random.default_rng(seed)
    clean = scipy.ndimage.zoom(SCENES[seed][80:176, 160:256], (2, 2, 1)).clip(0, 1)
    grain = scipy.ndimage.gaussian_filter(random.normal(size=clean.shape), (1.2, 1.2, 0.8))
    noisy = stored(clean + 0.03 * grain / grain.std(), 0)
    with mock.patch.object(GrainEstimator, "forward", lambda _, levels, __: levels):
        uncorrected = restore(noisy)
    assert psnr(restore(noisy), clean) > max(psnr(uncorrected, clean) + 0.3, psnr(noisy, clean) + 1)


@pytest.mark.parametrize("texture", ["grass", "gravel", "brick"])
def test_a_clean_fine_texture_is_left_alone(texture):
    image = getattr(skimage.data, texture)()[:192, :192]
    assert psnr(restore(image), image / 255) > 34


@pytest.mark.parametrize("size", [(16, 16), (24, 24), (8, 256), (256, 8), (4, 64)], ids=str)
@pytest.mark.parametrize("channels", [1, 3])
def test_small_and_thin_images_are_denoised_nearly_as_if_the_noise_were_given(size, channels):
    random, losses = np.random.default_rng(0), []
    for scene in SCENES:
        clean = scene[30:, 150:][: size[0], : size[1], :channels]
        noisy = random.normal(clean, 0.1)
        losses.append(psnr(restore(noisy, noise=0.1), clean) - psnr(restore(noisy), clean))
    assert np.mean(losses) < 1


def test_the_grain_estimator_is_no_part_of_what_a_model_stores():
    model = load_model("photo-2")
    assert list(model.grain_estimator.buffers())
    assert not any("grain" in key for key in model.state_dict())


@pytest.mark.parametrize("seed", range(3))
def test_the_trails_of_clipped_lights_are_not_kept(seed):
    sharp, image, psf = night(seed, HOOK)
    restored, estimates = restore(image, psf, linear_light=True, full_output=True)
    assert estimates.kept < 0.005
    assert psnr(restored, sharp) > psnr(image, sharp) + 4


@pytest.mark.parametrize("seed", range(3))
def test_a_picture_through_speckles_is_not_kept(seed):
    random, scene, psf = np.random.default_rng(seed), np.zeros((96, 96)), np.zeros((61, 61))
    scene[28:68, 28:68] = SCENES[seed][60:220:4, 170:330:4, 1]
    psf[tuple(random.integers(61, size=(2, 200)))] = 1
    image = scipy.signal.fftconvolve(scene, psf / psf.sum(), "same")
    image = random.normal(image, 0.005 * image.max())
    restored, estimates = restore(image, psf, full_output=True)
    assert estimates.kept < 0.005
    assert psnr(restored, scene) > psnr(image, scene) + 5


@pytest.mark.slow
@settings(max_examples=10, phases=[Phase.generate])
@given(seeds, psfs, st.sampled_from([0, 1]), st.sampled_from([None, 0.01]), st.booleans())
def test_a_frame_stays_and_the_picture_is_restored_as_if_it_were_masked(
    seed, psf, level, noise, is_noisy
):
    random = np.random.default_rng(seed)
    sharp, image = (0.2 + 0.6 * x for x in shot(seed, psf, noise=0.01 / 0.6))
    inside, (top, left) = np.zeros(image.shape[:2], bool), random.integers([1, 0], 16)
    inside[top : 72 - top, left : 96 - left] = True
    image[~inside] = random.normal(level, 0.01 * is_noisy, image.shape)[~inside]
    found, masked = (restore(image, psf, noise=noise, mask=x) for x in (None, inside))
    np.testing.assert_array_equal(found[~inside], image[~inside])
    assert psnr(found[inside], sharp[inside]) > psnr(masked[inside], sharp[inside]) - 0.5


@few
@given(seeds, psfs)
def test_a_flat_area_whose_edge_is_blurred_is_no_frame(seed, psf):
    scene = SCENES[seed % 3][:96, 150:246].copy()
    scene[:24] = scene[:, -20:] = seed % 2
    image = np.random.default_rng(seed).normal(blurred(scene, psf)[1], 0.003)
    assert not frame_of(torch.from_numpy(image).permute(2, 0, 1)[None]).any()


def test_the_sky_above_a_caption_is_no_frame():
    image = np.random.default_rng(0).normal(0.1, 0.005, (1, 1, 64, 96))
    image[..., 20:28, 10:40] = 1
    assert not frame_of(torch.from_numpy(image)).any()


def test_a_hole_in_a_frame_is_filled():
    image = shot(0, PSFS[0])[1]
    image[:10], image[4:14, 40:44] = 1, np.nan
    restored = restore(image, PSFS[0])
    assert np.isfinite(restored).all()
    assert restored[4:10, 40:44].mean() > 0.2


def test_a_picture_that_its_psf_does_not_fit_takes_one_pass_and_gives_a_warning():
    sharp, image = shot(0, PSFS[1])
    with (
        mock.patch.object(
            Photo2CSC, "restore", autospec=True, side_effect=Photo2CSC.restore
        ) as run,
        pytest.warns(UserWarning, match="% of the picture is kept as it was"),
    ):
        restore(sharp, PSFS[1], noise=0.003)
    assert run.call_count == 1
    with warnings.catch_warnings(action="error"):
        restore(image, PSFS[1])
        restore(np.ones_like(image), PSFS[1])
