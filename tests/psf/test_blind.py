"""Blurs that are estimated from the image."""

import re
import warnings

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image
from torch.nn import functional

from tests.restoration.test_photographs import blurred, stored
from torchcsc import Deblur, disk_psf, estimate_psf, gaussian_psf, motion_psf, read_psf, restore
from torchcsc.cli import main
from torchcsc.psf.blind.deconvolution import View
from torchcsc.psf.blind.estimate import MOST_UNEXPLAINED
from torchcsc.psf.blind.evidence import unexplained_detail
from torchcsc.psf.blind.grey import working_grey
from torchcsc.psf.blind.likelihood import maximise_likelihood
from torchcsc.psf.blind.networks import assess
from torchcsc.psf.blind.shapes import deconvolved, mismatch, radius
from torchcsc.simulate.blurs import random_tremor

SCENE = skimage.data.astronaut()[:256, 100:356] / 255
HOOK = torch.zeros(13, 13)
HOOK[4, 0:9] = HOOK[4:13, 8] = 1 / 17  # Its centroid is at its origin.


def psnr(image, sharp):
    return -10 * np.log10(np.mean((image / 255 - sharp)[12:-12, 12:-12] ** 2))


@pytest.mark.slow
@pytest.mark.parametrize(
    "psf", [HOOK, motion_psf(15, 120), disk_psf(4)], ids=["hook", "line", "disk"]
)
def test_a_jpeg_is_sharpened_in_place(psf):
    sharp, shot = blurred(SCENE, psf)
    shot = stored(shot, 0.004, "JPEG", quality=92)
    assert psnr(restore(shot, "auto"), sharp) > psnr(shot, sharp) + 2.5


@pytest.mark.slow
def test_the_estimate_is_centred_and_the_same_for_every_kind_of_image():
    shot = stored(blurred(SCENE[:150, :160], HOOK)[1])
    tensor, psf = torch.from_numpy(shot).permute(2, 0, 1) / 255, estimate_psf(shot)
    assert psf.min() >= 0
    assert psf.sum() == pytest.approx(1)
    for axis, size in enumerate(psf.shape):
        assert abs(psf.sum(1 - axis) @ torch.arange(size).float() - size // 2) <= 0.51
    assert torch.equal(estimate_psf(Image.fromarray(shot)), psf)
    torch.testing.assert_close(estimate_psf(tensor), psf, atol=1e-3, rtol=0)
    assert max(estimate_psf(shot, size=7).shape) <= 7
    assert (Deblur("auto")(tensor).clamp(0, 1).permute(1, 2, 0) * 255).numpy() == pytest.approx(
        restore(shot, "auto"), abs=3
    )


@pytest.mark.slow
@pytest.mark.parametrize("size", [2.5, 5.5])
def test_defocus_is_told_from_a_gaussian(deblur, size):
    printed = deblur(blurred(skimage.data.chelsea()[:256, 100:356] / 255, disk_psf(size))[1], "")
    found = float(re.search(r"found disk:([\d.]+)", printed.out)[1])
    assert found == pytest.approx(size, rel=0.04)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_the_spectrum_corrects_the_weights_along_a_shake(mode):
    shot = torch.from_numpy(stored(blurred(SCENE, HOOK)[1], 0.002).mean(2) / 255).float()
    with mode():
        rough = HOOK * (1 + 0.4 * torch.arange(169.0).view(13, 13).sin())
        rough = rough / rough.sum()
        better = maximise_likelihood(View(*working_grey(shot[None, None], None), 1), rough)
    assert (better - HOOK).norm() < 0.7 * (rough - HOOK).norm()


def test_where_the_detail_gathers_tells_a_shake_from_its_mirror_image():
    psf = functional.pad(torch.tensor([[0.6, 0, 0, 0, 0.4]]), (1, 1, 1, 1))
    shot = torch.from_numpy(stored(blurred(SCENE, psf)[1], 0.002).mean(2) / 255).float()
    better = maximise_likelihood(
        View(*working_grey(shot[None, None], None), 1), (psf + psf.flip(1)) / 2
    )
    assert better[:, :3].sum() == pytest.approx(0.6, abs=0.04)


def test_a_sharp_image_is_left_sharp():
    shot = stored(skimage.data.camera()[::2, ::2] / 255)
    with warnings.catch_warnings(action="error"):
        assert estimate_psf(shot).shape == (1, 1)
        assert psnr(restore(shot, "auto"), shot / 255) > 42


@pytest.mark.parametrize(
    ("image", "cause"),
    [(SCENE[:20, :30], "30×20 pixels are too few"), (0 * SCENE + 0.5, "no edges")],
)
def test_nothing_to_go_by_is_said(image, cause):
    with pytest.warns(UserWarning, match=cause):
        assert estimate_psf(stored(image)).shape == (1, 1)


@pytest.fixture
def deblur(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(image, options):
        Image.fromarray(stored(image)).save("in.png")
        assert main(f"deblur in.png -o out.png --force {options}".split()) == 0
        return capsys.readouterr()

    return run


@pytest.mark.slow
def test_a_family_is_fitted_and_saved_for_reuse(deblur):
    printed = deblur(blurred(SCENE, gaussian_psf(2.0))[1], "--psf gaussian --save-psf psf.npy")
    sigma = float(re.search(r"found gaussian:([\d.]+)", printed.out)[1])
    assert sigma == pytest.approx(2.1, abs=0.25)  # The photograph has a softness of its own.
    torch.testing.assert_close(read_psf("psf.npy"), gaussian_psf(sigma))


@pytest.mark.slow
def test_a_moving_subject_is_left_alone_and_can_be_pointed_at(deblur):
    sharp, shot = blurred(skimage.data.astronaut() / 255, motion_psf(17, 0))
    shot[:, 260:] = sharp[:, 260:]
    assert "found" not in deblur(shot, "--compare both.png").out.replace("not found", "")
    assert psnr(np.array(Image.open("out.png")), shot) > 40
    printed = deblur(shot, "--psf motion --psf-region 0,100,250,300")
    assert printed.err == ""
    assert float(re.search(r"found motion:([\d.]+)", printed.out)[1]) == pytest.approx(17, abs=2)


@pytest.mark.slow
def test_a_sharp_pattern_is_not_taken_for_a_blur():
    assert estimate_psf(stored(skimage.data.brick()[128:384, 128:384] / 255, 0.005)).shape == (1, 1)


def test_a_tall_shape_is_not_taken_for_a_streak():
    assert estimate_psf(skimage.data.rocket()[80:336, 200:456]).shape == (1, 1)


def test_the_true_shake_scores_higher_than_a_part_of_it_or_than_none():
    shot = torch.from_numpy(stored(blurred(SCENE, HOOK)[1], 0.004).mean(2) / 255).float()
    grey, part = working_grey(shot[None, None], None), HOOK.clone()
    part[5:] = 0
    true, partial = (assess(*grey, psf / psf.sum()).gain for psf in (HOOK, part))
    assert true > max(partial, 0) + 1


@pytest.mark.slow
def test_a_long_streak_is_found_whole():
    psf = motion_psf(45, 70)
    shot = stored(blurred(skimage.data.astronaut()[:360, :360] / 255, psf)[1], 0.004)
    assert 0.9 < radius(estimate_psf(shot)) / radius(psf) < 1.1


def test_a_lens_is_taken_out_of_a_shake_as_far_as_it_is_in_it():
    lens, hook = gaussian_psf(0.6, 5), functional.pad(HOOK, (3, 3, 3, 3))
    soft = functional.conv2d(hook[None], lens[None, None], padding=2)[0]
    assert (soft - hook).abs().sum() > 0.5
    for psf in (soft, hook):
        assert (deconvolved(psf, lens) - hook).abs().sum() < 0.15


@pytest.mark.slow
def test_a_very_wide_shake_in_a_soft_picture_is_found():
    scene = np.asarray(Image.fromarray(skimage.data.astronaut()).resize((720, 720)))
    psf = random_tremor(91, np.random.default_rng(1))
    estimate = estimate_psf(stored(blurred(scene / 255, psf)[1]))
    assert mismatch(estimate, psf) < mismatch(torch.ones(1, 1), psf) / 100


def test_faint_sharp_detail_refutes_a_wide_psf_and_noise_does_not():
    psf = random_tremor(51, np.random.default_rng(1))
    sharp, shot = blurred(skimage.data.astronaut() / 255, psf)
    noisy = np.random.default_rng(0).normal(shot, 0.02)

    def unexplained(image):
        grey = working_grey(torch.from_numpy(image).float().permute(2, 0, 1)[None], None)
        return unexplained_detail(View(*grey, 1), psf)

    assert unexplained(noisy) < MOST_UNEXPLAINED < unexplained(0.7 * shot + 0.3 * sharp)
