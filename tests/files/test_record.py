"""What the command says and stores of how it restored photon counts."""

import importlib.metadata
import re

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

from torchcsc.cli import main
from torchcsc.files.reading import read_picture

STARS = np.zeros((48, 64))
STARS[[14, 33, 16], [15, 30, 48]] = 3e4, 1e5, 3e5
COUNTS = np.random.default_rng(0).poisson(ndimage.gaussian_filter(STARS, 1.3) + 50).astype("u2")
COMMAND = "deblur --psf gaussian:1.3 --model photons --gain 1 --offset 0 --read-noise 0.5 --float"
RECORD = [
    f"torchcsc {importlib.metadata.version('torchcsc')}",
    *("model photons", "PSF gaussian:1.3", "gain 1", "offset 0", "read noise 0.5"),
]


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ({"metadata": None}, ""),
        ({"metadata": None, "description": "my sample"}, "my sample"),
        ({"metadata": {"history": "flat-fielded"}}, "flat-fielded"),
        ({"imagej": True, "metadata": {"unit": "um"}}, "unit=um"),
        ({"ome": True, "metadata": {"Description": "my sample"}}, "my sample"),
        ({"ome": True}, "<Description>torchcsc"),
    ],
)
def test_a_tiff_description_holds_the_record(run, options, kept):
    tifffile.imwrite("in.tif", COUNTS[:24, :30], **options)
    run(f"{COMMAND} in.tif -o out.tif")
    description = tifffile.tiffcomment("out.tif")
    assert ", ".join(RECORD) in description
    assert kept in description
    assert tifffile.imread("out.tif").shape == (24, 30)


def test_fits_history_residual_and_comparison(run, capsys):
    fits = pytest.importorskip("astropy.io.fits")
    damaged = COUNTS.copy()
    damaged[40, 8] = 1
    fits.writeto("in.fits", damaged, fits.Header({"CRVAL1": 150.25}))
    assert not main(f"{COMMAND} in.fits -o out.fits --residual r.fits --compare c.png".split())
    printed = capsys.readouterr().out
    assert list(fits.getheader("out.fits")["HISTORY"])[:6] == RECORD
    assert ", ".join(RECORD) in printed
    ratio = fits.getdata("out.fits").sum() / damaged.sum()
    assert float(re.search(r"flux ratio ([\d.]+)", printed)[1]) == pytest.approx(ratio, abs=1e-3)
    residual, header = fits.getdata("r.fits", header=True)
    assert header["CRVAL1"] == 150.25
    assert residual.std() == pytest.approx(1, abs=0.1)
    assert residual[40, 8] == pytest.approx(-49 / 50**0.5, abs=0.5)


def test_a_comparison_shows_faint_light_beside_a_bright_star(run):
    light = np.full((96, 96), 100.0)
    light[60:80, 20:70], light[20, 20] = 200, 1e5
    np.save("in.npy", np.random.default_rng(0).poisson(ndimage.gaussian_filter(light, 1.3)) / 1)
    run(f"{COMMAND} in.npy -o out.npy --compare both.png")
    after = np.asarray(Image.open("both.png").convert("L"))[-96:, -96:]
    assert after[65:75, 30:60].mean() > after[35:50].mean() + 25


def test_each_channel_has_its_own_figures_and_residual(run):
    stack = np.stack([COUNTS, COUNTS * 4.0]).astype("f4")
    tifffile.imwrite("in.tif", stack, imagej=True, metadata={"axes": "CYX"})
    run("deblur in.tif --psf stars -o out/ --residual r")
    description = tifffile.tiffcomment("out/in.tif")
    first, second = map(float, re.search(r"gain (\S+) / (\S+),", description).groups())
    assert first == pytest.approx(4 * second, rel=0.01)
    assert "PSF the average of 3 stars" in description
    assert read_picture("r/in.tif.residual.tif").axes == (("C", 2),)


@pytest.mark.slow
def test_beads_give_a_volume_its_psf(run):
    beads = np.zeros((18, 28, 52))
    beads[9, 14, [13, 38]] = 1e5
    blurred = ndimage.gaussian_filter(beads, (1.5, 1.1, 1.1))
    tifffile.imwrite("in.tif", np.random.default_rng(0).poisson(blurred + 20).astype("f4"))
    run("deblur in.tif --psf stars -o out.tif --save-psf psf.tif --compare both.png")
    assert tifffile.imread("psf.tif").max() == pytest.approx(blurred.max() / 1e5, rel=0.05)
    assert tifffile.imread("out.tif").max() > 5 * blurred.max()


def test_refusals(run):
    np.save("in.npy", COUNTS)
    assert "--model photons" in run("denoise in.npy -o out.npy --residual r.npy", 1)
    assert "floats" in run(f"{COMMAND} in.npy -o out.npy --residual r.png", 1)
