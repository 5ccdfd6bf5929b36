"""The default, told nothing but the PSF, on what cameras and editors produce."""

import io
import warnings

import numpy as np
import pytest
import scipy.signal
import skimage.data
from PIL import Image
from skimage.restoration import inpaint_biharmonic

from torchcsc import disk_psf, gaussian_psf, motion_psf, restore

SCENE = skimage.data.astronaut()[:200, 120:340] / 255
STREAK = motion_psf(13, 25)


def blurred(scene, psf):
    """The sharp and the blurred scene, whose surroundings are unknown."""
    top, left = (n // 2 for n in psf.shape)
    shot = scipy.signal.fftconvolve(scene, psf.numpy()[..., None], "valid")
    return scene[top : top + len(shot), left : left + shot.shape[1]], shot


def stored(image, noise=0.005, format="PNG", **options):
    noisy, file = np.random.default_rng(0).normal(image, noise), io.BytesIO()
    Image.fromarray((noisy.clip(0, 1) * 255).round().astype(np.uint8)).save(file, format, **options)
    return np.array(Image.open(file))


def gain(shot, psf, sharp, where=..., **options):
    """In dB, of a restoration that must not warn."""
    with warnings.catch_warnings(action="error"):
        restored = restore(shot, psf, **options)
    before, after = (np.mean((x / 255 - sharp.clip(0, 1))[where] ** 2) for x in (shot, restored))
    return 10 * np.log10(before / after)


@pytest.mark.parametrize(("format", "quality"), [("JPEG", 85), ("JPEG", 50), ("WEBP", 80)])
def test_compression_is_not_amplified(format, quality):
    sharp, shot = blurred(SCENE, gaussian_psf(1.5))
    assert gain(stored(shot, 0.005, format, quality=quality), gaussian_psf(1.5), sharp) > 1.5


def test_a_clean_image_has_no_stripes_along_its_frame():
    sharp, shot = blurred(SCENE, STREAK)
    rim = np.pad(np.zeros(np.subtract(sharp.shape[:2], 16), bool), 8, constant_values=True)
    assert gain(stored(shot, 0), STREAK, sharp, rim) > 7


def test_a_bright_margin_just_outside_leaves_no_ripples():
    scene, psf = 0.5 * SCENE, motion_psf(25, 40)
    scene[:, :9] = scene[-8:] = 1
    sharp, shot = blurred(scene, psf)
    assert gain(stored(shot, 0.003), psf, sharp) > 9


@pytest.mark.slow
def test_a_wide_disk():
    sharp, shot = blurred(skimage.data.astronaut()[:380, :380] / 255, disk_psf(30))
    assert gain(stored(shot, 0.002), disk_psf(30), sharp) > 4


def test_stuck_pixels_do_not_ring():
    sharp, shot = blurred(SCENE, STREAK)
    shot[np.random.default_rng(1).random(shot.shape[:2]) < 0.002] = 1
    assert gain(stored(shot), STREAK, sharp) > 7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("psf", "guess"),
    [(STREAK, motion_psf(14.3, 25)), (STREAK, motion_psf(11.7, 25)), (disk_psf(4), disk_psf(4.5))],
)
def test_a_psf_of_the_wrong_size_is_nearly_as_good_as_the_right_one(psf, guess):
    sharp, shot = blurred(SCENE, psf)
    shot = stored(shot, 0.003)
    assert gain(shot, guess, sharp) > gain(shot, psf, sharp) - 1
    assert gain(shot, guess, sharp) > gain(shot, guess, sharp, noise=0.01) + 1.5


@pytest.mark.parametrize(("top", "sigma"), [(0, 1.3), (140, 1.8)])
def test_the_colour_errors_of_a_jpeg_do_not_make_it_linear_light(top, sigma):
    psf, scene = gaussian_psf(sigma), skimage.data.rocket()[top : top + 256, :256] / 255
    shot = stored(blurred(scene, psf)[1], 0.005, "JPEG", quality=80)
    assert not restore(shot, psf, full_output=True)[1].linear_light


def test_an_edited_picture_on_white_is_not_taken_for_linear_light():
    sharp, shot = blurred((skimage.data.coffee()[:200, 200:420] / 128).clip(0, 1), STREAK)
    shot = stored(shot, format="JPEG", quality=95)
    assert gain(shot, STREAK, sharp) == gain(shot, STREAK, sharp, linear_light=False)


def test_a_blur_of_light_is_recognised():
    sharp, shot = blurred(SCENE**2.2, STREAK)
    shot, sharp = stored(shot.clip(0) ** (1 / 2.2)), sharp ** (1 / 2.2)
    assert gain(shot, STREAK, sharp) > gain(shot, STREAK, sharp, linear_light=False) + 1


def test_light_is_recognised_in_a_defocused_jpeg_of_fur():
    scene, disk = skimage.data.chelsea()[50:250, 150:370] / 255, disk_psf(3)
    sharp, shot = (x.clip(0) ** (1 / 2.2) for x in blurred(scene**2.2, disk))
    shot = stored(shot, format="JPEG", quality=92)
    assert gain(shot, disk, sharp) > gain(shot, disk, sharp, linear_light=False) + 0.5


def test_lamps_do_not_ring():
    light = SCENE**2.2 / 4
    light[40:44, 30:34] = light[150:153, 170:174] = 20
    sharp, shot = (x.clip(0) ** (1 / 2.2) for x in blurred(light, STREAK))
    assert gain(stored(shot), STREAK, sharp, linear_light=True) > 3


def test_strength_orders_the_detail():
    shot = stored(blurred(SCENE[:90, 50:150], STREAK)[1])
    results = (restore(shot, STREAK, strength=x) / 1 for x in (0.3, 1, 3))
    weak, usual, strong = (np.abs(np.diff(x, axis=1)).mean() for x in results)
    assert weak < usual < strong


@pytest.mark.parametrize("psf", [None, gaussian_psf(1.0), STREAK], ids=["none", "narrow", "wide"])
@pytest.mark.parametrize("width", [8, 32])
def test_a_hole_is_filled_as_well_as_by_biharmonic_inpainting(width, psf):
    sharp, shot = (SCENE, SCENE) if psf is None else blurred(SCENE, psf)
    hole = np.zeros(sharp.shape[:2], bool)
    hole[110 : 110 + width, 75 : 75 + width] = True
    filled = restore(shot, psf, mask=~hole), inpaint_biharmonic(shot, hole, channel_axis=-1)
    ours, theirs = (np.mean((x - sharp)[hole] ** 2) for x in filled)
    assert ours < 1.5 * theirs


@pytest.mark.parametrize("model", ["auto", "unrolled", "admm"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("psf", [None, gaussian_psf(1.0)], ids=["none", "narrow"])
@pytest.mark.filterwarnings("ignore:the noise is below")
def test_a_constant_image_with_a_hole_stays_constant(model, dtype, psf):
    image = np.full((40, 48, 3), 0.5, dtype)
    image[10:22, 14:26] = np.nan
    np.testing.assert_allclose(restore(image, psf, model=model), 0.5, atol=1e-6)
