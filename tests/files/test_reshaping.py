"""What ``upscale`` and ``demosaic`` keep of a file, judged by the format's own library."""

import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, PngImagePlugin

from torchcsc import read_image

COUNTS = np.random.default_rng(0).poisson(900, (2, 3, 12, 16)).astype(np.uint16)


@pytest.mark.parametrize("kind", [{"imagej": True}, {"ome": True}, {}], ids=str)
@pytest.mark.parametrize(
    ("line", "axes", "size"),
    [("upscale", "TCYX", (24, 32)), ("demosaic --pattern rggb", "TCYXS", (12, 16, 3))],
)
def test_a_stack_keeps_its_axes(run, kind, line, axes, size):
    tifffile.imwrite("in.tif", COUNTS, photometric="minisblack", metadata={"axes": "TCYX"}, **kind)
    run(f"{line} in.tif -o out.tif")
    with tifffile.TiffFile("out.tif") as tiff:
        assert (tiff.series[0].axes, tiff.series[0].shape) == (axes, (2, 3, *size))
        assert (tiff.is_imagej, tiff.is_ome) == ("imagej" in kind, "ome" in kind)
    np.save("psf.npy", np.exp(-(np.mgrid[-2:3, -3:4, -3:4] ** 2).sum(0) / 2))
    assert "no depth axis" in run("deblur out.tif --psf psf.npy -o mixed.tif", 1)


def test_enlarged_pixels_are_smaller_and_slices_are_not(run):
    sizes = {"PhysicalSizeX": 0.3, "PhysicalSizeY": 0.6, "PhysicalSizeZ": 2.0}
    tifffile.imwrite("in.tif", COUNTS[:, 0], ome=True, metadata={"axes": "ZYX"} | sizes)
    run("upscale in.tif --factor 3 -o out.tif")
    pixels = tifffile.xml2dict(tifffile.tiffcomment("out.tif"))["OME"]["Image"]["Pixels"]
    assert [pixels[name] for name in sizes] == pytest.approx([0.1, 0.2, 2])


def test_a_map_position_is_true_after_demosaicing_but_not_after_enlarging(run):
    tifffile.imwrite("in.tif", COUNTS[0, 0], extratags=[(33550, "d", 3, (30, 30, 0), False)])
    assert not run("demosaic in.tif --pattern rggb -o rgb.tif")
    assert "the map position is dropped" in run("upscale in.tif -o large.tif")
    for name, kept in (("rgb.tif", True), ("large.tif", False)):
        with tifffile.TiffFile(name) as tiff:
            assert (33550 in tiff.pages[0].tags) == kept


def test_a_png_keeps_its_text_but_not_the_size_of_its_old_pixels(run):
    chunks = PngImagePlugin.PngInfo()
    chunks.add_text("Author", "me")
    Image.fromarray(COUNTS[0, 0]).save("plain.png", pnginfo=chunks)
    content = Path("plain.png").read_bytes()
    with Path("in.png").open("wb") as file:
        file.write(content[:33])
        PngImagePlugin.putchunk(file, b"sCAL", b"\x010.001\x000.001")
        file.write(content[33:])
    assert "the calibration is dropped" in run("upscale in.png -o out.png")
    with Image.open("out.png") as image:
        assert image.text == {"Author": "me"}
    assert b"sCAL" not in Path("out.png").read_bytes()


@pytest.mark.parametrize(
    ("line", "before", "after"),
    [
        ("upscale", (3, 12, 16), (3, 24, 32)),
        ("upscale", (1, 1, 12, 16), (1, 1, 24, 32)),
        ("upscale", (12, 16, 1), (24, 32, 1)),
        ("upscale", (5, 12, 16), (5, 24, 32)),
        ("demosaic --pattern rggb", (1, 12, 16), (3, 12, 16)),
        ("demosaic --pattern rggb", (12, 16), (12, 16, 3)),
    ],
)
def test_an_array_keeps_the_order_of_its_axes(run, line, before, after):
    np.save("in.npy", np.random.default_rng(0).random(before))
    run(f"{line} in.npy -o out.npy")
    assert np.load("out.npy").shape == after


@pytest.mark.parametrize("order", ["TOP-DOWN", "BOTTOM-UP"])
@pytest.mark.parametrize("frames", [(), (2,)])
def test_a_demosaiced_fits_file_keeps_its_header_and_the_order_of_its_rows(run, order, frames):
    fits = pytest.importorskip("astropy.io.fits")
    ramp = np.broadcast_to(np.linspace(100, 5000, 16)[:, None], (*frames, 16, 16)).astype("u2")
    cards = {"ROWORDER": order, "EXPTIME": 30.0, "CRPIX1": 8.5, "CD1_2": 0.25}
    time = {"CTYPE3": "TIME", "CDELT3": 31.0} if frames else {}
    fits.writeto("raw.fits", ramp, fits.Header(cards | time | {"BAYERPAT": "RGGB"}))
    assert not run("demosaic raw.fits -o rgb.fits")
    data, header = fits.getdata("rgb.fits", header=True)
    np.testing.assert_allclose(data.mean(-1), np.stack([ramp[..., 0]] * 3, -2), atol=100)
    expected = cards | {key.replace("3", "4"): value for key, value in time.items()}
    assert {key: header[key] for key in expected} == expected
    assert (header["CTYPE3"], "BAYERPAT" in header, "CDELT3" in header) == ("RGB", False, False)


def test_a_palette_of_256_colours_only_displays_samples_of_16_bits(run):
    table = np.tile(np.arange(256, dtype=np.uint16) * 256, 3)
    tags = [(65000, "H", 768, table, False)]
    tifffile.imwrite("in.tif", COUNTS[0, 0], metadata=None, extratags=tags)
    with tifffile.TiffFile("in.tif", mode="r+b") as tiff:  # tifffile would refuse to write this.
        tiff.pages[0].tags["PhotometricInterpretation"].overwrite(3)
        tiff.filehandle.seek(tiff.pages[0].tags[65000].offset)
        tiff.filehandle.write(struct.pack("<H", 320))
    np.testing.assert_allclose(read_image("in.tif")[0], COUNTS[0, 0] / 65535, rtol=1e-6)
    run("denoise in.tif -o out.tif")
    assert tifffile.imread("out.tif").mean() == pytest.approx(COUNTS[0, 0].mean(), abs=1)
