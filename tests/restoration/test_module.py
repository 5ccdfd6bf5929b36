"""Deblur with the shipped models, on photographs that they were not trained on."""

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import torch
from skimage.restoration import denoise_tv_chambolle

from tests.oracles import holes, randn
from torchcsc import Deblur, MaskedCSC, estimate_noise, gaussian_psf, load_dictionary, motion_psf

MODELS = ("auto", "unrolled", "unrolled-2", "unrolled-plain", "admm")
CAMERA = torch.from_numpy(skimage.data.camera() / 255).float()[None, None]
ASTRONAUT = torch.from_numpy(skimage.data.astronaut() / 255).float().permute(2, 0, 1)[None]
WINDOW = (..., slice(100, 197), slice(180, 290))


def observe(scene, psf, noise, window=WINDOW):
    """The window's surroundings blur into it, and are then unknown."""
    kernel = np.asarray(psf)[None, None]
    blurred = torch.from_numpy(scipy.ndimage.convolve(scene.numpy(), kernel))[window]
    return scene[window], blurred + noise * randn(*blurred.shape).float()


def psnr(a, b):
    return float(-10 * (a - b).square().mean().log10())


def hook(height, width):
    psf = torch.zeros(height, width)
    psf[0] = torch.linspace(0.2, 1, width)
    psf[:, -1] = 1
    return psf / psf.sum()


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(5, 7), (6, 4), (5, 6)])
@pytest.mark.parametrize("model", [*MODELS, "layer"])
def test_no_shift_and_no_flip(model, shape):
    if model == "layer":
        model = MaskedCSC(load_dictionary(), 0.002, iterations=60)
    sharp, blurred = observe(CAMERA, hook(*shape), 0.005)
    restored = Deblur(hook(*shape), 0.005, model)(blurred)
    assert psnr(restored, sharp) > max(psnr(blurred, sharp) + 8, 28)
    for shift in [(0, 1), (1, 0), (0, -1), (-1, 0)]:
        moved = restored.roll(shift, (2, 3))[..., 1:-1, 1:-1]
        assert psnr(moved, sharp[..., 1:-1, 1:-1]) < psnr(restored, sharp) - 4


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_colour_beats_three_grey_runs(model):
    psf = gaussian_psf(1.5)
    sharp, blurred = observe(ASTRONAUT, psf, 0.02)
    deblur = Deblur(psf, 0.02, model)
    separate = deblur(blurred.transpose(0, 1)).transpose(0, 1)
    assert psnr(deblur(blurred), sharp) > psnr(separate, sharp) + 0.3


def test_denoising_beats_total_variation_at_its_best_weight():
    sharp, noisy = observe(CAMERA, torch.ones(1, 1), 0.08)
    smoothed = (
        denoise_tv_chambolle(noisy[0, 0].numpy(), weight=w) for w in (0.03, 0.05, 0.08, 0.12)
    )
    best = max(psnr(torch.from_numpy(image), sharp) for image in smoothed)
    assert psnr(Deblur(None, 0.08)(noisy), sharp) > best + 0.5


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.004, 0.02, 0.08])
def test_estimated_noise_is_close_and_costs_little(noise):
    psf = motion_psf(9, 30)
    sharp, blurred = observe(CAMERA, psf, noise)
    assert estimate_noise(blurred).item() == pytest.approx(noise, rel=0.1)
    # Untold, the default model also allows for a PSF that is a little wrong.
    for model, cost in (("unrolled", 0.1), ("auto", 0.6)):
        untold, told = (psnr(Deblur(psf, n, model=model)(blurred), sharp) for n in (None, noise))
        assert untold > told - cost


def test_noise_is_estimated_around_holes_and_clipped_areas():
    image, mask = 0.5 + 0.05 * randn(1, 1, 128, 128), holes(1, 1, 128, 128)
    assert estimate_noise(image * mask, mask).item() == pytest.approx(0.05, rel=0.1)
    image[..., :80] = 1
    assert estimate_noise(image).item() == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize("channels", [1, 3])
def test_missing_pixels_are_filled_whatever_they_hold(channels):
    psf = gaussian_psf(1.0)
    sharp, blurred = observe(ASTRONAUT, psf, 0.01)
    mask = holes(1, channels, *sharp.shape[2:]).bool()
    restored = Deblur(psf, 0.01)(blurred.masked_fill(~mask, torch.nan), mask)
    assert torch.equal(restored, Deblur(psf, 0.01)(blurred, mask))
    assert psnr(restored, sharp) > psnr(blurred, sharp) + 2


@pytest.mark.slow
def test_each_sample_has_its_own_psf_and_noise():
    psfs, levels = torch.stack([hook(5, 5), gaussian_psf(1.0, 5)]), torch.tensor([0.01, 0.04])
    batch = torch.cat([observe(ASTRONAUT, *case)[1] for case in zip(psfs, levels, strict=True)])
    together = Deblur(psfs, levels)(batch)
    for index in range(2):
        alone = Deblur(psfs[index], levels[index])(batch[index])
        torch.testing.assert_close(together[index], alone, atol=1e-3, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["auto", "unrolled", "admm"])
def test_units_and_dtype_do_not_matter(model):
    psf = gaussian_psf(1.2)
    _, blurred = observe(CAMERA, psf, 0.01)
    blurred = blurred / 2  # Nothing is near white, where samples may be clipped.
    scaled = Deblur(psf.double().numpy() * 2, model=model)(2 * (4000 * blurred.double() + 900))
    expected = Deblur(psf, model=model, linear_light=False)(blurred).double()
    torch.testing.assert_close((scaled - 900) / 4000, expected, atol=1e-3, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["auto", "unrolled", "admm"])
def test_tiles_agree_with_the_whole_and_show_no_seam(model):
    psf, done = motion_psf(11, 60), []
    sharp, blurred = observe(CAMERA, psf, 0.01, (..., slice(60, 361), slice(60, 460)))
    whole = Deblur(psf, model=model)(blurred)
    tiled = Deblur(psf, model=model, memory=90e6, progress=done.append)(blurred)
    assert len(done) >= 3
    assert done[-1] == 1
    assert abs(psnr(tiled, sharp) - psnr(whole, sharp)) < 0.05
    difference = (tiled - whole)[0, 0, 12:-12, 12:-12].abs()  # The frame itself is no seam.
    assert max(difference.mean(0).max(), difference.mean(1).max()) < 1 / 255


@pytest.mark.parametrize("model", ["auto", "unrolled", "admm"])
def test_gradients_reach_the_psf_and_the_image(model):
    psf, image = hook(3, 2).double().requires_grad_(), CAMERA[..., 150:158, 200:207].double()

    def run(psf, image):
        return Deblur(psf, 0.02, model)(image)

    assert torch.autograd.gradcheck(
        run, (psf, image.requires_grad_()), eps=1e-8, atol=1e-3, fast_mode=True
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the noise is")
@pytest.mark.parametrize(("sigma", "noise"), [(1.5, 0.0), (1.5, 0.2), (7.0, 0.01), (10.0, 0.01)])
@pytest.mark.parametrize("model", ["auto", "unrolled", "admm"])
def test_outside_the_trained_range_it_still_helps(model, sigma, noise):
    psf = gaussian_psf(sigma, 2 * int(3 * sigma) + 1)
    sharp, blurred = observe(CAMERA, psf, noise, (..., slice(60, 220), slice(150, 310)))
    assert psnr(Deblur(psf, noise, model)(blurred), sharp) > psnr(blurred, sharp) + 1


def test_leaving_the_trained_range_is_said():
    with pytest.warns(UserWarning, match="noise is below this model's trained range"):
        Deblur(gaussian_psf(1.0), 0.0, "unrolled")(CAMERA[WINDOW])


def test_without_blur_or_noise_observed_pixels_are_kept():
    image = CAMERA[WINDOW]
    mask = holes(*image.shape).float()
    restored = Deblur(None, 0.0)(image * mask, mask)
    torch.testing.assert_close(restored * mask, image * mask)
    assert psnr(restored, image) > 30


@pytest.mark.filterwarnings("ignore:the noise is")
@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (1, 3, 2, 9), (2, 4, 20, 20), (0, 3, 8, 8)])
@pytest.mark.parametrize("value", [0.0, 0.7])
def test_flat_and_tiny_images_come_back_unchanged(shape, value):
    image = torch.full(shape, value)
    torch.testing.assert_close(Deblur(gaussian_psf(1.0))(image), image)


@pytest.mark.parametrize(
    ("arguments", "call", "message"),
    [
        ({"psf": [[1.0, -1.0]]}, {}, "psf sums to zero"),
        ({"psf": torch.ones(3)}, {}, r"psf must have 2 dimensions.*\(3,\)"),
        ({"psf": torch.full((3, 3), torch.nan)}, {}, "psf must be finite"),
        ({"psf": torch.ones(3, 3, 3)}, {}, "psf is given for 3 samples"),
        ({"noise": -0.1}, {}, "noise must be non-negative, got -0.1"),
        ({"model": "wiener"}, {}, "model must be 'auto', .*got 'wiener'"),
        ({"model": 3}, {}, "model must be a name.*got int"),
        ({"model": MaskedCSC(torch.ones(1, 3, 2, 2))}, {}, "image has 1 channels"),
        ({"memory": 1000}, {}, "smallest tile.*raise memory"),
        ({}, {"image": torch.ones(8, 8)}, r"image must have 4 dimensions.*\(8, 8\)"),
        ({}, {"image": torch.ones(1, 8, 8, dtype=torch.uint8)}, "floating-point.*uint8"),
        ({}, {"image": torch.full((1, 8, 8), torch.inf)}, "image must be finite"),
        ({}, {"mask": torch.zeros(8, 8)}, "mask is zero on a whole image"),
    ],
)
def test_bad_input(arguments, call, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        Deblur(**{"psf": hook(3, 3), "noise": 0.01} | arguments)(
            **{"image": torch.rand(1, 1, 8, 8)} | call
        )
