"""What "photo-2" guarantees by construction, and so for random weights as for the shipped ones."""

import copy
import functools

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from PIL import Image, ImageDraw, ImageFont

from torchcsc import Deblur, disk_psf, gaussian_psf, load_model, motion_psf, restore
from torchcsc.backends.frame import analyse
from torchcsc.models.photo.coder import ClampedCoder, Conditioning
from torchcsc.models.photo.network import Photo2CSC
from torchcsc.models.photo.preparation.gamma import prior_odds
from torchcsc.models.photo.preparation.noise import Degradation
from torchcsc.models.photo.preparation.windows import robust_windows
from torchcsc.models.photo.pyramid import Band
from torchcsc.models.restorer import Planes
from torchcsc.models.units import CONTRAST, Units
from torchcsc.unrolling import tight_frame

pytestmark = pytest.mark.filterwarnings("ignore:this looks like photon counts")
PSFS = [gaussian_psf(1.2), disk_psf(2.5), motion_psf(13, 30)]
SCENES = [
    x / 255 for x in (skimage.data.astronaut(), skimage.data.coffee(), skimage.data.chelsea())
]
seeds, psfs = st.integers(0, 999), st.sampled_from(PSFS)
few = settings(max_examples=6, phases=[Phase.generate])


@functools.cache
def model_for(seed):
    """The shipped weights for an even seed, and random ones for an odd seed."""
    if seed % 2 == 0:
        return load_model("photo-2") if seed == 0 else model_for(0)
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        model = Photo2CSC(tight_frame(), 2, 16).requires_grad_(False)
        for name, weights in model.named_parameters():
            if "dictionar" not in name:
                weights += 0.05 * torch.randn_like(weights)
    return model


def shot(seed, psf, size=(72, 96), noise=0.005):
    """A sharp crop, and its blurred and noisy observation."""
    random = np.random.default_rng(seed)
    top, left = random.integers(100, size=2)
    scene = SCENES[seed % 3][top : top + size[0] + 32, left + 100 : left + size[1] + 132]
    blurred = scipy.ndimage.convolve(scene, psf.numpy()[..., None])
    return scene[16:-16, 16:-16], random.normal(blurred[16:-16, 16:-16], noise)


def lettered(image):
    canvas = Image.new("L", image.shape[1::-1])
    ImageDraw.Draw(canvas).text((4, 20), "f/2.8", 255, ImageFont.load_default(15))
    ink = np.asarray(canvas)[..., None] / 255
    return image + ink * (1 - image), ink[..., 0] > 0.6


@pytest.mark.parametrize(("last", "step"), [(True, 1), (False, 2)])
@few
@given(seeds, st.sampled_from([(8, 12), (40, 36)]))  # The larger one runs in the kernel.
def test_a_code_keeps_its_sign_and_at_most_doubles_but_the_last_only_shrinks(
    last, step, seed, size
):
    torch.manual_seed(seed)
    coder = ClampedCoder(32, last).requires_grad_(False)
    for head in (coder.to_shifts, coder.to_thresholds):
        head.weight.normal_()
    for band in coder.bands:  # The next test has the coarser bands.
        band.to_thresholds.bias.fill_(-20)
    dense = analyse(torch.randn(1, 3, *(2 * n for n in size)), tight_frame())
    *images, flags = torch.randn(1, 11, 2 * size[0], 2 * size[1]).split(3, dim=1)
    given = torch.rand(1, 48, 1, 1) + 0.1, Conditioning(images, torch.ones(1, 3), flags)
    codes = coder(dense.clone(), *given, torch.randn(1, 32, 1, 1), []).codes
    mean = torch.nn.functional.avg_pool2d(dense[:, :3], 5, 1, 2, count_include_pad=False)
    dense[:, :3] -= mean
    codes[:, :3] -= mean
    assert (codes >= step * dense.clamp_max(0) - 1e-5).all()
    assert (codes <= step * dense.clamp_min(0) + 1e-5).all()
    assert 0.1 < (codes == 0).float().mean() < 0.9


@few
@given(seeds)
def test_a_coarse_band_only_shrinks(seed):
    torch.manual_seed(seed)
    band, detail = Band(8).requires_grad_(False), torch.randn(1, 3, 20, 20)
    band.to_thresholds.weight.normal_()
    left = detail - band(detail, torch.randn(1, 8, 20, 20))
    assert ((left >= detail.clamp_max(0)) & (left <= detail.clamp_min(0))).all()
    assert 0.1 < (left == 0).float().mean() < 0.9


def test_the_kernel_agrees_with_the_path_for_gradients():
    image = torch.from_numpy(shot(0, PSFS[0])[1]).float().permute(2, 0, 1)
    deblur = Deblur(PSFS[0], model="photo-2")
    fast, slow = deblur(image), deblur(image.requires_grad_())
    torch.testing.assert_close(fast, slow, atol=2e-4, rtol=0)
    assert torch.autograd.grad(slow.square().sum(), image)[0].isfinite().all()


def test_the_objective_weighs_each_code_by_the_threshold_that_was_applied():
    """With no shift, a code that is not zero lies that threshold below its correlation."""
    model, applied = copy.deepcopy(model_for(1)), []
    last = model.coders[-1]
    for weights in last.to_shifts.parameters():
        weights.zero_()
    last.register_forward_pre_hook(lambda _, given: applied.append(given[0].clone()))
    image = torch.from_numpy(shot(0, PSFS[0], (24, 32), 0.02)[1] - 0.5).float().permute(2, 0, 1)
    solution = model.solve(image, noise=0.02)
    codes, dense = solution.codes[3:, 1::2, 1::2], applied[0][0, 3:]
    thresholds = solution._problem.sparsity[0, 3:, 1::2, 1::2]
    assert 0.05 < (codes != 0).float().mean() < 0.95
    torch.testing.assert_close(codes.abs(), (dense.abs() - thresholds).relu(), atol=1e-5, rtol=0)


@few
@given(seeds, psfs)
def test_the_image_is_a_sum_of_filters_with_sparse_codes(seed, psf):
    image = torch.from_numpy(shot(seed, psf, (24, 32), 0.02)[1] - 0.5).float().permute(2, 0, 1)
    solution = model_for(seed).solve(image, psf=psf, noise=0.02)
    torch.testing.assert_close(solution.components().sum(0), solution.reconstruct())
    assert (solution.codes[3:, 1::2, 1::2] == 0).float().mean() > 0.4


@few
@given(seeds, st.sampled_from([None, *PSFS]), st.booleans(), st.sampled_from([None, True]))
def test_a_constant_colour_stays_constant(seed, psf, hole, linear_light):
    colour = np.random.default_rng(seed).uniform(0.05, 0.95, 3)
    image, mask = np.tile(colour, (40, 52, 1)), np.ones((40, 52), bool)
    mask[5:25, 30:] = not hole
    options = {"mask": mask, "linear_light": linear_light, "model": model_for(seed)}
    np.testing.assert_allclose(restore(image * mask[..., None], psf, **options), image, atol=2e-4)


@pytest.mark.slow
@few
@given(seeds, psfs)
def test_three_equal_channels_give_what_one_gives(seed, psf):
    colour = torch.from_numpy(shot(seed, psf, (40, 48))[1]).float().permute(2, 0, 1)
    deblur, grey = Deblur(psf, model=model_for(seed)), colour[:1]
    both = deblur(torch.stack([grey.expand(3, -1, -1), colour]))
    torch.testing.assert_close(both[0], deblur(grey).expand(3, -1, -1), atol=1e-4, rtol=0)
    torch.testing.assert_close(both[1], deblur(colour), atol=1e-4, rtol=0)


@few
@given(seeds, st.floats(0.8, 1.6))
def test_the_result_fits_nowhere_much_worse_than_the_input(seed, sigma):
    psf = gaussian_psf(sigma)
    sharp, image = shot(seed, psf)
    image[:, 48:] = sharp[:, 48:]
    image = lettered(image)[0]
    restored = restore(image, psf, noise=0.005, model=model_for(seed))

    def misfit(x):
        squares = (scipy.ndimage.convolve(x, psf.numpy()[..., None]) - image) ** 2
        return squares[6:-6, 6:-6].reshape(5, 12, 7, 12, 3).mean((1, 3, 4))

    assert (misfit(restored) < 1.25 * misfit(image) + 6 * 0.005**2).all()


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("linear_light", [None, True])
def test_white_lettering_stays_white_and_is_reported(seed, linear_light):
    image, ink = lettered(0.6 * shot(seed, PSFS[0])[1])
    image = (255 * image.clip(0, 1)).round().astype(np.uint8)
    options = {"linear_light": linear_light, "model": model_for(seed), "noise": 0.003}
    restored, estimates = restore(image, PSFS[0], full_output=True, **options)
    assert np.abs(restored[ink] / 1 - image[ink]).mean() < 3
    assert ink.mean() < estimates.kept
    assert estimates.noise == pytest.approx(0.003)


def test_stuck_pixels_are_still_removed():
    sharp, image = shot(0, PSFS[0])
    image[10::25, 8::20] = 1
    restored, estimates = restore(image, PSFS[0], model="photo-2", full_output=True)
    assert np.abs(restored - sharp)[10::25, 8::20].mean() < 0.03
    assert estimates.kept == 0


@pytest.mark.slow
@few
@given(seeds, psfs, st.sampled_from([1000, -9999]))
def test_an_extreme_value_changes_only_its_surroundings(seed, psf, value):
    image = shot(seed, psf, (64, 160))[1]
    spot = np.zeros_like(image)
    spot[20:25, 10:15] = value
    spot = scipy.ndimage.convolve(spot, psf.numpy()[..., None]) if value > 0 else spot
    options = {"model": model_for(seed), "linear_light": False}
    before, after = (restore(x, psf, **options) for x in (image, image + spot))
    assert np.std((after - before)[:, 80:]) < 0.003
    assert after[20:25, 10:15].mean() / value > 0.5


def test_a_lamp_does_not_erase_dark_objects_on_a_plain_wall():
    wall = np.random.default_rng(0).normal(0.8, 0.005, (64, 160))
    wall[20:40, 120:140] -= 0.7
    lit = wall.copy()
    lit[20:25, 10:15] = 1000
    blurred = (scipy.ndimage.convolve(x, PSFS[0].numpy()) for x in (wall, lit))
    before, after = (restore(x, PSFS[0], model=model_for(0), linear_light=False) for x in blurred)
    assert abs(after - before)[:, 80:].max() < 0.05


@pytest.mark.slow
def test_a_white_margin_changes_neither_the_noise_nor_the_gamma():
    for seed, psf in enumerate(PSFS):
        image = (255 * shot(seed, psf, (128, 160), 0.01)[1].clip(0, 1)).round().astype(np.uint8)
        before = restore(image, psf, model="photo-2", full_output=True)[1]
        image[:, :16] = 255
        after = restore(image, psf, model="photo-2", full_output=True)[1]
        assert after.noise == pytest.approx(float(before.noise), rel=0.2)
        assert after.linear_light == before.linear_light


@few
@given(seeds)
def test_a_chart_on_white_is_not_taken_for_lamps(seed):
    random, canvas = np.random.default_rng(seed), Image.new("RGB", (384, 384), "white")
    points = zip(np.linspace(0, 384, 12), 192 + random.normal(0, 30, 12).cumsum(), strict=True)
    ImageDraw.Draw(canvas).line(list(points), "red", 5)
    chart = np.asarray(canvas.reduce(3)) / 255
    blurred = random.normal(scipy.ndimage.convolve(chart, PSFS[0].numpy()[..., None]), 0.005)
    image = (255 * blurred.clip(0, 1)).round().astype(np.uint8)
    restored, estimates = restore(image, PSFS[0], model="photo-2", full_output=True)
    assert not estimates.linear_light
    assert np.std(restored / 255 - chart) < np.std(image / 255 - chart)


def test_only_white_noise_counts_against_linear_light():
    levels = torch.tensor([[0.01] * 7, [0.01, 0.01, 0.005, 0.01, 0.004, 0.002, 0.001]])
    windows = robust_windows(Planes(torch.zeros(2, 3, 16, 16), None, None, None))
    assert prior_odds(windows, Degradation.estimated(levels)).tolist() == [-4, 0]


@pytest.mark.parametrize("seed", [0, 2])
def test_a_white_margin_does_not_ring_across_the_picture(seed):
    psf = motion_psf(13, 0)
    image = (150 * shot(seed, psf, (64, 160))[1].clip(0, 1)).round().astype(np.uint8)
    before = restore(image, psf, model="photo-2")
    image[:, :16] = 255
    after = restore(image, psf, model="photo-2")
    assert np.std(after[:, 80:] / 1 - before[:, 80:]) < 1


def test_a_white_margin_does_not_set_the_units_of_a_faint_picture():
    image = 0.3 + 0.05 * torch.randn(1, 3, 64, 160, generator=torch.Generator().manual_seed(0))
    image[..., :16] = 1
    units = Units.robust(image, None, torch.zeros(1))
    assert float(units.offset) == pytest.approx(0.3, abs=0.01)
    assert float(units.scale) * CONTRAST == pytest.approx(0.05, rel=0.35)


def test_a_margin_narrower_than_the_blur_is_kept_whole():
    psf = motion_psf(27, 0)
    image = (150 * shot(0, psf, (64, 160))[1].clip(0, 1)).round().astype(np.uint8)
    image[:, :16] = 255
    assert (restore(image, psf, model="photo-2")[:, :16] == 255).all()


def test_a_hole_over_a_smooth_highlight_continues_its_slopes():
    radii = np.hypot(*np.ogrid[-48:48, -48:48])
    dome, seen = 0.8 - radii**2 / 8000, radii > 20
    rim = 0.8 - 20**2 / 8000  # A harmonic fill is flat, at this level.
    filled = restore(dome * seen, mask=seen, model="photo-2")
    assert filled[48, 48] > rim + (dome[48, 48] - rim) / 4


@pytest.mark.slow
@few
@given(seeds, psfs)
def test_a_hole_over_most_of_the_picture_does_not_change_the_noise(seed, psf):
    observed = shot(seed, psf, (128, 128), noise=0.01)[1]
    disc = np.hypot(*np.ogrid[-64:64, -64:64]) < 48
    found = restore(observed, psf, mask=disc, model=model_for(0), full_output=True)[1]
    assert 0.008 < found.noise < 0.0125


@few
@given(seeds, st.sampled_from([(0, 1), (1, 0), (1, 1)]))
def test_hatching_in_flat_colours_is_not_taken_for_noise(seed, direction):
    colours = np.random.default_rng(seed).random((2, 3))
    drawing = colours[np.tensordot(direction, np.indices((48, 48)), 1) % 2]
    drawing[:20] = colours[0]
    assert abs(restore(drawing, model=model_for(seed)) - drawing).mean() < 0.01


@pytest.mark.parametrize("model", ["photo", "photo-2"])
def test_transparent_pixels_are_missing_data_and_stay_as_they_are(model):
    image = shot(0, PSFS[0])[1]
    visible = np.hypot(*np.ogrid[-36:36, -48:48]) < 30
    cut_out = np.dstack([image * visible[..., None], visible])
    restored = restore(cut_out, PSFS[0], model=model)
    expected = restore(image, PSFS[0], mask=visible, model=model)
    np.testing.assert_array_equal(restored[visible][:, :3], expected[visible])
    np.testing.assert_array_equal(restored[~visible], cut_out[~visible])


@pytest.mark.slow
def test_only_a_psf_of_the_wrong_size_is_resized():
    for seed in range(6):
        psf = gaussian_psf(1.5, 11) if seed % 2 else disk_psf(3)
        image = (255 * shot(seed, psf, (160, 160), 0)[1]).round().astype(np.uint8)
        assert restore(image, psf, model="photo-2", full_output=True)[1].zoom == 1
    image = shot(0, motion_psf(15, 30), (160, 160))[1]
    zoom = restore(image, motion_psf(13.5, 30), model="photo-2", full_output=True)[1].zoom
    assert zoom == pytest.approx(15 / 13.5, abs=0.04)


def test_a_small_bird_in_focus_is_not_taken_for_stuck_pixels():
    image = np.random.default_rng(0).normal(np.linspace(0.7, 0.9, 64) * np.ones((64, 1)), 0.005)
    bird = np.s_[30:33, 30:33]
    image[bird] -= [[0.2, 0.05, 0], [0.15, 0.55, 0.2], [0, 0.2, 0.15]]
    restored = restore(image, gaussian_psf(1.5), noise=0.005, model="photo-2")
    assert restored[bird] == pytest.approx(image[bird], abs=0.02)
