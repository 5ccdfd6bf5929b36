"""The blind search on trails of lights, on blurs of light, and on a subject out of focus."""

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import torch
from PIL import Image, ImageDraw, ImageFont

from tests.psf.test_blind import HOOK
from tests.restoration.test_faults import night
from tests.restoration.test_photographs import blurred, stored
from torchcsc import estimate_psf, motion_psf, restore
from torchcsc.psf.blind.estimate import Search, find_blur
from torchcsc.psf.blind.shapes import mismatch

ASTRONAUT, NO_BLUR = skimage.data.astronaut(), torch.ones(1, 1)


def found_in(image, **options):
    planes = torch.from_numpy(np.array(image)).permute(2, 0, 1)[None].float()
    return find_blur(planes, None, Search(white=255, **options))


@pytest.mark.parametrize("seed", range(3))
def test_the_trails_of_lights_give_the_psf(seed):
    _, image, psf = night(seed, HOOK)
    blur, linear_light, _ = found_in(image)
    assert (blur.outcome, linear_light) == ("restored", True)
    assert blur.confidence > 0.8
    assert mismatch(blur.psf, psf) < 0.1 * mismatch(NO_BLUR, psf)


def test_a_trail_that_is_pointed_to_is_trusted_if_others_agree():
    image = night(1, HOOK)[1]
    middle = scipy.ndimage.uniform_filter(image.mean(2), 3)[60:100, 60:100]
    row, column = np.add(divmod(middle.argmax(), 40), 60).tolist()
    assert found_in(image, point=(column, row)).blur.confidence > 0.8


def test_letters_that_repeat_in_a_sharp_dark_picture_are_no_trails():
    picture = Image.fromarray(ASTRONAUT[:192, 120:312] // 3)
    for top in (20, 80, 140):
        ImageDraw.Draw(picture).text((10, top), "L  L  L  L", "white", ImageFont.load_default(24))
    assert found_in(picture).blur.outcome == "sharp"


@pytest.mark.slow
def test_a_line_that_blurred_light_is_found_as_that_line():
    psf = motion_psf(9, 30)
    shot = blurred((ASTRONAUT[20:220, 130:330] / 255) ** 2.2, psf)[1].clip(0) ** (1 / 2.2)
    found = estimate_psf(stored(shot, format="JPEG", quality=92))
    assert mismatch(found, psf) < 0.01 * mismatch(NO_BLUR, psf)


@pytest.mark.slow
def test_a_subject_out_of_focus_is_named():
    sharp = ASTRONAUT[::2, ::2] / 255
    inside = np.hypot(*np.ogrid[-115:141, -125:131])[..., None] < 70
    image = stored(np.where(inside, scipy.ndimage.gaussian_filter(sharp, (2, 2, 0)), sharp), 0.003)
    with pytest.warns(UserWarning, match=r"the part at \d+,\d+,85,85 .* looks blurred"):
        blur = restore(image, "auto", full_output=True)[1].blurs[0]
    left, top = map(int, blur.advice.split(" at ")[1].split(",")[:2])
    assert blur.outcome == "sharp"
    assert inside[top : top + 85, left : left + 85].mean() > 0.8
    assert found_in(stored(sharp, 0.003)).blur.advice is None
