"""Restoring only a part of an image."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies
from PIL import Image

from tests.psf.test_blind import SCENE, psnr
from tests.restoration.test_photographs import blurred, stored
from torchcsc import motion_psf, restore
from torchcsc.cli import main
from torchcsc.ops.regions import bounds, soft_edged
from torchcsc.physics import Downsample

PSF = motion_psf(11, 20)
SHARP, MOVING = blurred(SCENE, PSF)
ROWS, COLUMNS = np.indices(SHARP.shape[:2])
DISK = np.hypot(ROWS - 110, COLUMNS - 120) < 85
SHOT = stored(np.where(DISK[..., None], MOVING, SHARP), 0.003)


@pytest.mark.slow
@pytest.mark.parametrize("psf", [PSF, "auto"], ids=["given", "estimated"])
def test_a_moving_subject_is_sharpened_and_the_rest_is_untouched(psf):
    result = restore(SHOT, psf, region=DISK)
    np.testing.assert_array_equal(result[~DISK], SHOT[~DISK])
    assert psnr(result, SHARP) > psnr(SHOT, SHARP) + 2


def test_a_rectangle_is_its_mask_and_only_its_own_holes_are_filled():
    image, mask = SHOT[:80, :90] / 255, np.zeros((80, 90), bool)
    image[5, 5] = image[30, 40] = image[50, 70] = np.nan
    mask[30:, 40:85] = True
    result = restore(image, PSF, region=(40, 30, 45, 50))
    np.testing.assert_array_equal(result, restore(image, PSF, region=mask))
    assert np.argwhere(np.isnan(result[..., 0])).tolist() == [[5, 5]]
    assert result[30, 40] == pytest.approx(SHOT[30, 40] / 255, abs=0.2)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(strategies.integers(0, 2**32 - 1))
def test_the_edge_is_soft_but_the_frame_is_no_edge(seed):
    random, flags = np.random.default_rng(seed), torch.zeros(60, 70, dtype=torch.bool)
    flags[:25, :25] = True
    for top, left in random.integers(50, size=(3, 2)):
        flags[top : top + 20, left : left + 20] = True
    weights = torch.zeros(60, 70)
    weights[bounds(flags)] = soft_edged(flags)
    assert torch.equal(weights > 0, flags)
    assert weights[0, 0] == 1
    assert max(weights.diff(dim=axis).abs().max() for axis in (0, 1)) < 0.4


@pytest.mark.parametrize(
    ("region", "cause"),
    [
        ((200, 0, 100, 50), "reaches beyond"),
        ((0, 0, 0, 50), "with a width"),
        ((0.1, 0.1, 0.5, 0.5), "whole pixels"),
        (np.ones((5, 6)), "mask is 6×5"),
        (np.zeros_like(DISK), "marks no pixel"),
    ],
)
def test_a_wrong_region_is_refused(region, cause):
    with pytest.raises(ValueError, match=cause):
        restore(SHOT, PSF, region=region)


def test_an_operator_takes_no_region():
    with pytest.raises(ValueError, match="one PSF or none"):
        restore(SHOT, Downsample(2), region=DISK)


@pytest.mark.slow
def test_the_command_takes_a_picture_of_the_region(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(SHOT).save("in.png")
    Image.fromarray(DISK).save("subject.png")
    assert (
        main(["deblur", "in.png", "--psf=motion:11,20", "--region=subject.png", "-o", "o.png"]) == 0
    )
    np.testing.assert_array_equal(Image.open("o.png"), restore(SHOT, PSF, region=DISK))
