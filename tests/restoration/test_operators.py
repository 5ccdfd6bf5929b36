"""``restore``, ``Deblur`` and the command with an operator in the place of the PSF."""

import shlex

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import torch
from PIL import Image

from torchcsc import Deblur, gaussian_psf, restore
from torchcsc.cli import main
from torchcsc.physics import Blur, Downsample, Mosaic, VaryingBlur

SCENE = skimage.data.astronaut()[40:184, 140:320]
LENS = torch.stack([gaussian_psf(sigma, 17) for sigma in (0.7, 2.2)])[None]


def psnr(image, truth=SCENE):
    return 10 * np.log10(255**2 / np.mean((image / 1 - truth) ** 2))


def measured(operator, scene=SCENE):
    image = operator.A(torch.tensor(scene / 1).permute(2, 0, 1)).permute(1, 2, 0).numpy()
    return image.clip(0, 255).round().astype(np.uint8).squeeze()


@pytest.mark.parametrize("factor", [2, 3, 4])
def test_enlarging_beats_bicubic_interpolation(factor):
    small = Image.fromarray(SCENE).resize((180 // factor, 144 // factor), Image.BICUBIC)
    bicubic = np.asarray(small.resize((180, 144), Image.BICUBIC))
    assert psnr(np.asarray(restore(small, Downsample(factor)))) > psnr(bicubic) + 1


@pytest.mark.parametrize("pattern", ["RGGB", "BGGR", "GRBG", "GBRG"])
def test_demosaicing_beats_bilinear_interpolation_at_an_odd_size(pattern):
    scene = SCENE[:95, :101]
    mosaic, operator = measured(Mosaic(pattern), scene), Mosaic(pattern)
    seen = operator.A_adjoint(torch.ones(1, 95, 101)).permute(1, 2, 0).numpy()
    tent = np.outer([1.0, 2, 1], [1, 2, 1])[..., None]
    total, count = (scipy.ndimage.convolve(x, tent) for x in (mosaic[..., None] * seen, seen))
    bilinear = np.where(seen, mosaic[..., None], total / count)
    assert psnr(restore(mosaic, operator), scene) > psnr(bilinear, scene) + 6


@pytest.mark.slow
@pytest.mark.parametrize("model", ["auto", "photo-2", "unrolled"])
@pytest.mark.filterwarnings("ignore:the noise is below")
def test_a_varying_blur_beats_its_mean_psf(model):
    image = np.random.default_rng(0).normal(measured(VaryingBlur(LENS)), 2)
    one, each = (restore(image, x, model=model) for x in (LENS.mean((0, 1)), VaryingBlur(LENS)))
    assert psnr(each) > psnr(one) + 1


@pytest.mark.slow
@pytest.mark.parametrize("operator", [Downsample(3), Mosaic("GBRG")], ids=["smaller", "mosaic"])
def test_tiles_agree_with_the_whole(operator):
    image, steps = measured(operator, np.tile(SCENE, (2, 2, 1))), []
    tiled = restore(image, operator, memory=45e6, progress=steps.append)
    assert len(steps) > 3
    assert psnr(tiled, restore(image, operator)) > 48


def test_a_plain_blur_is_its_psf_and_gradients_reach_an_operator():
    image, psf = torch.rand(2, 3, 20, 24), gaussian_psf(1.0)
    assert torch.equal(Deblur(Blur(psf))(image), Deblur(psf)(image))
    restored = Deblur(Downsample(2, psf.requires_grad_()))(image, torch.rand(20, 24) > 0.1)
    assert restored.shape == (2, 3, 40, 48)
    gradient = torch.autograd.grad(restored.square().sum(), psf)[0]
    assert gradient.isfinite().all()
    assert gradient.any()


def test_a_model_that_cannot_take_the_operator_says_so():
    with pytest.raises(ValueError, match="need model='photo-2'"):
        restore(SCENE, Downsample(2), model="unrolled")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(line, status=0):
        assert main(shlex.split(line)) == status, capsys.readouterr().err
        return capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    return run


def test_upscale_keeps_the_alpha_and_the_printed_size(run):
    pixels = np.dstack([SCENE[:30, :40], np.full((30, 40), 200, np.uint8)])
    Image.fromarray(pixels).save("in.png", dpi=(100, 100))
    run("upscale in.png --factor 3 -o out.png --compare both.png")
    with Image.open("out.png") as image:
        np.testing.assert_array_equal(image, restore(pixels, Downsample(3)))
        assert (np.asarray(image)[..., 3] == 200).all()
        assert image.info["dpi"] == pytest.approx((300, 300), abs=0.1)
    assert "takes a known 2-D PSF" in run("upscale in.png --psf auto -o no.png", 1).err


def test_demosaic_reads_the_declared_pattern(run):
    fits = pytest.importorskip("astropy.io.fits")
    mosaic = measured(Mosaic("GRBG"), SCENE[:40, :48])
    header = fits.Header({"BAYERPAT": "GRBG", "ROWORDER": "TOP-DOWN"})
    fits.writeto("raw.fits", mosaic, header)
    run("demosaic raw.fits -o out.png")
    np.testing.assert_array_equal(Image.open("out.png"), restore(mosaic, Mosaic("GRBG")))
    Image.fromarray(mosaic).save("raw.png")
    assert "give --pattern" in run("demosaic raw.png -o no.png", 1).err
    run("demosaic raw.png --pattern grbg -o again.png")
    np.testing.assert_array_equal(Image.open("again.png"), Image.open("out.png"))


def test_a_grid_of_psfs_from_a_file(run):
    image = measured(VaryingBlur(LENS), SCENE[:40])
    Image.fromarray(image).save("in.png")
    np.save("lens.npy", 7 * LENS.numpy())
    run("deblur in.png --psf-grid lens.npy -o out.png")
    np.testing.assert_allclose(Image.open("out.png"), restore(image, VaryingBlur(LENS)), atol=1)
    assert "(rows, columns, h, w)" in run("deblur in.png --psf-grid in.png -o no.png", 1).err
