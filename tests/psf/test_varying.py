"""A blind search in a picture whose shake differs over the frame."""

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image

from torchcsc import estimate_psf, motion_psf, read_image, restore
from torchcsc.cli import main
from torchcsc.physics import VaryingBlur
from torchcsc.psf.blind.candidates import scored
from torchcsc.psf.blind.grey import working_grey
from torchcsc.psf.blind.shapes import mismatch, stacked
from torchcsc.psf.blind.varying import local_candidates

pytestmark = pytest.mark.slow
SCENE = torch.from_numpy(skimage.data.camera()[60:410, 100:450] / 255).float().repeat(2, 2)
TURNING = stacked([motion_psf(13, 20 + 12 * (i + j)) for i in range(3) for j in range(3)])


def photographed(psfs):
    blurred = VaryingBlur(psfs).A(SCENE[None, None])[0, 0].numpy()
    return (255 * np.random.default_rng(0).normal(blurred, 0.004).clip(0, 1)).round().astype("u1")


def psnr(image):
    return -10 * np.log10(np.mean((image / 255 - SCENE.numpy())[16:-16, 16:-16] ** 2))


def test_a_shake_that_turns_gets_a_grid_of_psfs_that_beats_any_one():
    shot = photographed(TURNING.unflatten(0, (3, 3)))
    sharp, estimates = restore(shot, "auto", full_output=True)
    (blur,) = estimates.blurs
    for node in (0, 2):
        truth = TURNING[4 * node]
        assert mismatch(blur.psf_grid[node, node], truth) < mismatch(blur.psf, truth)
    assert psnr(sharp) > max(psnr(shot), psnr(restore(shot, TURNING[4]))) + 1
    again = restore(shot, VaryingBlur(blur.psf_grid), strength=blur.strength)
    assert np.abs(again.astype(int) - sharp).max() <= 1


def test_an_even_shake_keeps_its_one_psf():
    (blur,) = restore(photographed(TURNING[None, :1]), "auto", full_output=True)[1].blurs
    assert blur.outcome == "restored"
    assert blur.psf_grid is None


def test_a_clear_sky_keeps_the_psf_of_the_whole():
    shot = torch.from_numpy(photographed(TURNING.unflatten(0, (3, 3)))).float()
    shot[:270] = torch.linspace(130, 180, shot.shape[1]).round()
    grey = working_grey(shot[None, None], None)
    whole = scored(*grey, TURNING[4])
    parts = local_candidates(*grey, whole)
    assert all(part is whole for part in parts[:3])
    assert mismatch(parts[8].psf, TURNING[8]) < mismatch(whole.psf, TURNING[8])


def test_the_command_says_that_the_blur_varies_unless_one_psf_is_to_be_saved(tmp_path, capsys):
    shot = photographed(TURNING.unflatten(0, (3, 3)))
    source, result, saved = (str(tmp_path / name) for name in ("in.png", "out.png", "psf.npy"))
    Image.fromarray(shot).save(source)
    assert main(["deblur", source, "-o", result]) == 0
    assert "varying over the frame" in capsys.readouterr().out
    assert main(["deblur", source, "-o", result, "--force", "--save-psf", saved]) == 0
    assert "varying" not in capsys.readouterr().out.replace(str(tmp_path), "")
    assert mismatch(read_image(saved)[0], estimate_psf(shot)) < 1e-5
