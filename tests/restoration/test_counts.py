"""Photon counts, in images and volumes, and channels that are not colours."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import scipy.special
import torch

from torchcsc import Deblur, airy_psf, gaussian_psf, microscope_psf, moffat_psf, restore

PSF = gaussian_psf(1.8).numpy()
BEAD = scipy.ndimage.gaussian_filter(np.pad([[[1.0]]], [(5, 5), (4, 4), (4, 4)]), (1.8, 1.1, 1.1))


def exposure(size, psf, sky=20.0):
    """Sharp light and its counts; some light comes from beyond the frame."""
    random, shape = np.random.default_rng(0), np.add(size, psf.shape) - 1
    scene = (random.random(shape) < 0.01 ** (len(size) / 2)) * random.uniform(2e3, 2e4, shape)
    scene = scipy.ndimage.gaussian_filter(scene, 0.8) + sky
    inner = tuple(slice(k // 2, k // 2 + n) for n, k in zip(size, psf.shape, strict=True))
    return scene[inner], random.poisson(scipy.signal.fftconvolve(scene, psf, "valid")).astype("f4")


def error(image, truth):
    return np.sqrt(np.mean((image - truth) ** 2))


def best_richardson_lucy(counts, psf, sharp):
    inner = tuple(slice(k // 2, k // 2 + n) for n, k in zip(counts.shape, psf.shape, strict=True))
    seen = scipy.signal.fftconvolve(np.ones(counts.shape), psf).clip(1e-4)
    scene, errors = np.full(seen.shape, counts.mean()), []
    for _ in range(200):
        ratio = counts / scipy.signal.fftconvolve(scene, psf, "valid")
        scene = scene * scipy.signal.fftconvolve(ratio, psf).clip(0) / seen
        errors.append(error(scene[inner], sharp))
    return min(errors)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "psf"), [((96, 100), PSF), ((20, 40, 44), BEAD)], ids=["2", "3"])
def test_it_beats_richardson_lucy_and_keeps_the_flux(size, psf):
    sharp, counts = exposure(size, psf)
    restored = restore(counts, psf, model="photons", ndim=len(size))
    assert error(restored, sharp) < 0.95 * best_richardson_lucy(counts, psf, sharp)
    assert restored.min() >= 0
    assert restored.sum() == pytest.approx(sharp.sum(), rel=0.01)


@pytest.mark.parametrize("given", [{}, {"gain": 4.0, "offset": -50.0, "read_noise": 0.0}], ids=str)
def test_gain_and_a_subtracted_sky(given):
    sharp, counts = exposure((96, 100), PSF, sky=200)
    restored = restore(counts / 4 - 50, PSF, model="photons", **given)
    assert restored.min() >= 0
    assert error(restored, sharp / 4 - 50) < 0.5 * error(counts / 4, sharp / 4)


@pytest.mark.slow
def test_a_volume_in_tiles():
    (sharp, counts), done = exposure((12, 130, 60), BEAD), []
    whole = restore(counts, BEAD, ndim=3)
    tiled = restore(counts, BEAD, ndim=3, memory=42e6, progress=done.append)
    assert len(done) > 1
    assert error(tiled, sharp) < 1.1 * error(whole, sharp)


def test_a_psf_stack_as_large_as_the_volume_with_a_background():
    sharp, counts = exposure((20, 40, 44), BEAD)
    stack = 100 + 1e6 * np.pad(BEAD, [(2, 7), (20, 11), (10, 25)])
    assert error(restore(counts, stack, ndim=3), sharp) < 0.6 * error(counts, sharp)


def test_the_default_points_to_it():
    with pytest.warns(UserWarning, match="'photons'"):
        restore(exposure((128, 128), PSF, sky=2)[1] * (np.arange(128) > 80), PSF)


def test_clipping_integers_is_said():
    counts = exposure((64, 64), PSF)[1]
    with pytest.warns(UserWarning, match="uint16 clips it"):
        restore((counts / counts.max() * 6e4).astype("u2"), PSF, model="photons")


@pytest.mark.parametrize("model", ["photons", "auto"])
@pytest.mark.filterwarnings("ignore:this looks like")
def test_channels_are_independent_and_have_their_own_psfs(model):
    psfs = [PSF, gaussian_psf(1.0, len(PSF)).numpy(), PSF, PSF]
    stack = np.stack([exposure((40, 44), psf)[1] / 9**c for c, psf in enumerate(psfs)])
    alone = np.stack([restore(*pair, model=model) for pair in zip(stack, psfs, strict=True)])
    np.testing.assert_array_equal(restore(stack, psfs, model=model, channel_axis=0), alone)
    together = Deblur(np.stack(psfs)[None], model=model)(torch.from_numpy(stack))
    np.testing.assert_allclose(together, alone, atol=2e-3 * alone.max())


def test_optical_psfs_have_their_widths():
    moffat, airy = moffat_psf(8.0), airy_psf(8.0)
    row, middle = moffat[len(moffat) // 2], len(moffat) // 2
    assert row[middle + 4] / row[middle] == pytest.approx(0.5, abs=0.02)
    row, middle = airy[len(airy) // 2], len(airy) // 2
    expected = (2 * scipy.special.j1(3.8317 / 2) / (3.8317 / 2)) ** 2
    assert row[middle + 4] / row[middle] == pytest.approx(expected, abs=0.02)
    assert row[middle + 8] < 0.005 * row[middle]
    psf = microscope_psf(1.0, 500, 1.515, (300, 50), (5, 41))
    assert (psf[2, 20] > psf.max() / 2).sum() * 50 == pytest.approx(0.51 * 500, abs=50)


def test_an_image_that_no_blur_explains_does_not_explode():
    drawing = np.linspace(0, 100, 60)[:, None] * (np.random.default_rng(0).random((60, 90)) > 0.03)
    assert restore(drawing, gaussian_psf(1.0), model="photons").max() < 1000
