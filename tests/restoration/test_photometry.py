"""Photon counts that can be measured: local flux, rings, margins, and the detector's settings."""

import numpy as np
import pytest
import torch
from scipy import ndimage, signal

from torchcsc import Deblur, gaussian_psf, microscope_psf, moffat_psf, restore
from torchcsc.models.photons.margins import zero_margins
from torchcsc.physics import VaryingBlur

PSF = gaussian_psf(1.5).numpy()


def sources(shape, step, faintest, sigma, random):
    """A scene of four round sources over a hundredfold range, and the distances from each."""
    scene, distances = np.zeros(shape), []
    for flux, corner in zip(faintest * np.logspace(0, 2, 4), np.ndindex(2, 2), strict=True):
        place = np.array([shape[0] / 2, *(step * np.add(corner, 0.5))])[-len(shape) :]
        place += random.uniform(-1, 1, len(shape))
        distances.append(np.linalg.norm(np.indices(shape).T - place, axis=-1).T)
        spot = np.exp(-0.5 * (distances[-1] / sigma) ** 2)
        scene += flux * spot / spot.sum()
    return scene, distances


def assert_measurable(restored, scene, distances, sky, radius, tolerance):
    for distance in distances:
        inside = distance <= radius
        assert (restored - sky)[inside].sum() == pytest.approx(scene[inside].sum(), rel=tolerance)
        assert restored[distance <= 1.5 * radius].min() > sky - 3 * sky**0.5


@pytest.mark.parametrize("seed", range(8))
def test_stars_keep_their_flux_and_get_no_rings(seed):
    """The true seeing is up to 5 % off that of the PSF, as it always is."""
    random = np.random.default_rng(seed)
    fwhm, beta, sky = random.uniform((2, 2.5, 30), (4.5, 5, 300))
    scene, distances = sources((72, 72), 36, 3e4, random.uniform(0.3, 0.9), random)
    seeing = moffat_psf(fwhm * random.uniform(0.95, 1.05), beta).numpy()
    counts = random.poisson(signal.fftconvolve(scene, seeing, "same") + sky)
    restored = restore(counts / 2.5 + 40, moffat_psf(fwhm, beta), model="photons")
    assert_measurable(2.5 * (restored - 40), scene, distances, sky, 8, 0.03)


@pytest.mark.slow
def test_beads_in_a_widefield_stack_keep_their_flux():
    random, psf = np.random.default_rng(0), microscope_psf(1.3, 520, 1.515, (300, 110), (9, 19))
    scene, distances = sources((16, 40, 40), 20, 2e4, 0.7, random)
    counts = random.poisson(signal.fftconvolve(scene, psf.numpy(), "same") + 10)
    assert_measurable(restore(counts / 1, psf, ndim=3), scene, distances, 10, 4, 0.05)


def test_stars_under_a_varying_blur():
    random = np.random.default_rng(0)
    blur = VaryingBlur(torch.stack([gaussian_psf(1.0, 17), gaussian_psf(2.0, 17)])[None])
    scene, distances = sources((96, 96), 48, 3e4, 0.7, random)
    counts = random.poisson(blur.A(torch.from_numpy(scene)[None])[0].numpy() + 100) / 1
    restored = restore(counts, blur, model="photons")
    assert_measurable(restored, scene, distances, 100, 8, 0.03)
    assert np.std(restored - scene) < 0.7 * np.std(counts - scene)


def cells(random, shape=(64, 64)):
    scene = 400 * ndimage.gaussian_filter(1.0 * (random.random(shape) < 0.03), 1.2) + 5
    return scene, ndimage.convolve(scene, PSF)


def test_a_fault_in_one_corner_leaves_the_rest_alone():
    random = np.random.default_rng(0)
    counts = random.poisson(cells(random, (48, 128))[1]) / 1
    damaged, detector = counts.copy(), {"gain": 1, "offset": 0, "read_noise": 0}
    damaged[5:9, 5:9] = 3e4
    clean, spoilt = (restore(x, PSF, model="photons", **detector) for x in (counts, damaged))
    assert spoilt[:, 80:].sum() == pytest.approx(clean[:, 80:].sum(), rel=0.005)


@pytest.mark.parametrize("offset", [0, 100, -8])
def test_zero_filled_corners_are_missing_data(offset):
    random = np.random.default_rng(0)
    measured = np.abs(np.subtract(*np.indices((64, 64)))) < 35
    counts = (random.poisson(cells(random)[1]) + offset + 0.5) * measured
    restored = restore(counts, PSF, model="photons")
    masked = restore(counts, PSF, model="photons", mask=measured)
    np.testing.assert_allclose(restored[measured], masked[measured], rtol=0.02, atol=1)
    assert not restored[~measured].any()


@pytest.mark.parametrize("seed", range(40))
def test_margins_are_told_from_darkness(seed):
    random, shape = np.random.default_rng(seed), (6, 40, 48)[seed % 2 :]
    spots = ndimage.gaussian_filter(1.0 * (random.random(shape) < 0.003), 2)
    light = spots / (spots.max() + 1e-9) * 10 ** random.uniform(0, 4)
    dark = torch.from_numpy(random.poisson(light + random.choice([0, 0.05, 1]))).float()
    everywhere = torch.ones(shape, dtype=torch.bool)
    assert zero_margins(dark, everywhere) is None
    rows, columns = np.indices(shape)[-2:]
    margin = torch.from_numpy(columns < random.integers(1, 9) + random.uniform(0, 0.5) * rows)
    found = zero_margins((dark + random.uniform(5, 500)) * ~margin, everywhere)
    assert torch.equal(found[0], margin)


def test_a_blended_edge_is_left_out_of_the_fit():
    counts = 100 + np.random.default_rng(0).poisson(20, (40, 40)) / 1
    counts[:, :5], counts[:, 5] = 0, 0.4 * counts[:, 5]
    assert np.abs(restore(counts, PSF, model="photons")[:, 6:] - 120).max() < 6


def test_rounding_sparse_counts_is_said():
    counts = np.random.default_rng(0).poisson(0.05, (64, 64)).astype("u2")
    with pytest.warns(UserWarning, match=r"uint16 the result has \d% of its flux.*--float"):
        restored, estimates = restore(counts, PSF, model="photons", full_output=True)
    assert float(estimates.flux) == pytest.approx(restored.sum() / counts.sum(), abs=0.02)
    assert restore(counts / 1, PSF, model="photons").sum() == pytest.approx(counts.sum(), rel=0.03)


DETECTOR = {"gain": 0.5, "offset": 100.0, "read_noise": 4.0}


@pytest.mark.parametrize("left_out", [["gain"], ["offset"], ["read_noise"], ["gain", "offset"]])
def test_whatever_is_given_of_a_detector_is_used(left_out):
    random = np.random.default_rng(0)
    light = np.tile(np.geomspace(2, 200, 128), (96, 1))
    image = 100 + random.normal(random.poisson(light), 4) / 0.5
    given = {name: value for name, value in DETECTOR.items() if name not in left_out}
    estimates = restore(image, PSF, model="photons", full_output=True, **given)[1]
    for name, value in DETECTOR.items():
        assert float(getattr(estimates, name)) == pytest.approx(value, rel=0.12)
    assert float(estimates.residual.std()) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"offset": 500}, "offset 500 is above its highest value"),
        ({"offset": -1e20}, "far below"),
        ({"gain": 1e30}, "photons; expected"),
        ({"gain": 1e-30}, "photons; expected"),
        ({"read_noise": 1e30}, "read noise"),
        ({"read_noise": 1e3, "gain": 1}, "whole range"),
    ],
)
def test_settings_out_of_proportion_are_refused(given, cause):
    with pytest.raises(ValueError, match=cause):
        restore(np.random.default_rng(0).poisson(50, (20, 20)), PSF, model="photons", **given)


def test_an_offset_above_most_of_the_data_is_said():
    with pytest.warns(UserWarning, match="above the mean"):
        restore(np.random.default_rng(0).poisson(50, (20, 20)) / 1, PSF, model="photons", offset=60)


def test_a_shallow_stack_is_said():
    counts = np.random.default_rng(0).poisson(50, (4, 20, 20)) / 1
    with pytest.warns(UserWarning, match="crosses the edges"):
        restore(counts, microscope_psf(1.3, 520, 1.515, (300, 110), (9, 9)), ndim=3)


@pytest.mark.parametrize("value", [0, 7])
def test_a_constant_image_stays_so(value):
    restored = restore(np.full((30, 30), value, "f4"), PSF, model="photons")
    np.testing.assert_allclose(restored, value, atol=0.02)


def test_gradients_pass_through_stars():
    random = np.random.default_rng(0)
    scene = sources((40, 40), 20, 1e4, 0.7, random)[0]
    counts = torch.from_numpy(random.poisson(ndimage.convolve(scene, PSF) + 50)).float()[None]
    counts.requires_grad_()
    Deblur(PSF, model="photons")(counts)[0, 24:37, 24:37].sum().backward()
    assert counts.grad.isfinite().all()
    assert float(counts.grad[0, 29:32, 29:32].mean()) == pytest.approx(1, abs=0.1)


def test_astropys_arrays():
    units, masked = (pytest.importorskip(f"astropy.{x}") for x in ("units", "utils.masked"))
    counts = np.random.default_rng(0).poisson(50, (30, 30)) / 1
    restored = restore(counts * units.electron, PSF, model="photons")
    assert restored.unit == units.electron
    np.testing.assert_array_equal(restored.value, restore(counts, PSF, model="photons"))
    for image in (counts, counts * units.electron):
        with pytest.raises(TypeError, match=r"image\.unmasked"):
            restore(masked.Masked(image, counts > 60), PSF, model="photons")


def test_light_that_is_fainter_than_the_read_noise_keeps_its_flux():
    random = np.random.default_rng(0)
    light = (cells(random, (96, 96))[1] - 5) / 20
    image = 100 + random.normal(random.poisson(light), 3)
    restored = restore(image, PSF, model="photons", gain=1, offset=100, read_noise=3)
    assert (restored - 100).sum() == pytest.approx((image - 100).sum(), rel=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_a_small_dark_patch_in_a_crowded_field_bounds_the_offset(seed):
    random = np.random.default_rng(seed)
    light = 300 + 2000 * ndimage.gaussian_filter(random.random((64, 64)) - 0.5, 3)
    light[25:37, 25:37] = 1
    counts = random.poisson(ndimage.convolve(light, PSF)) / 1
    estimates = restore(counts, PSF, model="photons", full_output=True)[1]
    assert float(estimates.offset) < 4
    assert float(estimates.residual.std()) < 1.3
