"""What gives the pixels their meaning comes through the command line, or is named as lost."""

import struct

import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

from tests.restoration.test_counts import BEAD, exposure
from torchcsc import read_image, read_psf

NOISY = np.random.default_rng(0).normal(20, 1, (24, 28)).astype(np.float32)


def test_ome_keeps_its_axes_sizes_and_names(run):
    stack = np.broadcast_to(exposure((3, 24, 28), BEAD)[1][:, None], (2, 3, 2, 24, 28))
    about = {"axes": "TZCYX", "PhysicalSizeZ": 0.3, "Channel": {"Name": ["DAPI", "GFP"]}}
    tifffile.imwrite("in.ome.tif", stack, metadata=about)
    np.save("bead.npy", BEAD)
    (warning,) = run("deblur in.ome.tif --psf bead.npy -o out.ome.tif").splitlines()
    assert "light crosses the edges" in warning  # Three slices are few for this PSF.
    with tifffile.TiffFile("out.ome.tif") as tiff:
        restored, axes, xml = tiff.asarray(), tiff.series[0].axes, tiff.ome_metadata
    assert (restored.shape, axes) == (stack.shape, "TZCYX")
    assert 'PhysicalSizeZ="0.3"' in xml
    assert 'Name="GFP"' in xml
    np.testing.assert_array_equal(restored[0, :, 0], restored[1, :, 1])
    assert restored.max() > 1.5 * stack.max()


def test_imagej_keeps_its_tables_and_calibration(run):
    tables = [
        np.tile(np.arange(256, dtype="u1"), (3, 1)) * np.eye(3, dtype="u1")[c, :, None]
        for c in (1, 2)
    ]
    about = {"axes": "CYX", "mode": "composite", "LUTs": tables, "cf": 0, "c0": -5.0, "c1": 2.0}
    tifffile.imwrite("in.tif", np.stack([NOISY] * 2).astype("u2"), imagej=True, metadata=about)
    run("denoise in.tif -o out.tif")
    with tifffile.TiffFile("out.tif") as tiff:
        np.testing.assert_array_equal(tiff.imagej_metadata["LUTs"], tables)
        assert (tiff.imagej_metadata["c0"], tiff.series[0].axes) == (-5, "CYX")


@pytest.mark.parametrize(("photometric", "count", "spare"), [("minisblack", 3, 2), ("rgb", 4, 1)])
def test_bands_are_neither_colours_nor_alpha(run, photometric, count, spare):
    bands, extra = np.dstack([1000 * NOISY] * (count - 1) + [NOISY.T.reshape(24, 28)]), [0] * spare
    tifffile.imwrite(
        "in.tif", bands, photometric=photometric, planarconfig="contig", extrasamples=extra
    )
    run("denoise in.tif -o out.tif")
    assert tifffile.imread("out.tif")[..., -1].std() < 0.6


def test_geotiff_keeps_its_place_and_its_gaps(run):
    heights = NOISY.copy()
    heights[5:9, 5:9] = -9999
    tags = [(33550, "d", 3, (30.0, 30.0, 0.0), False), (42113, "s", 0, "-9999", False)]
    tifffile.imwrite("in.tif", heights, extratags=tags)
    run("deblur in.tif --psf gaussian:1 -o out.tif")
    with tifffile.TiffFile("out.tif") as tiff:
        restored, scale = tiff.asarray(), tiff.pages[0].tags[33550].value
    assert scale == (30, 30, 0)
    np.testing.assert_allclose(restored, heights, atol=6)
    assert "the map position is dropped" in run("denoise in.tif -o out.npy")


def test_geotiff_obeys_and_keeps_its_mask_page(run):
    heights, valid = NOISY.copy(), np.ones(NOISY.shape, bool)
    heights[5:9, 5:9], valid[5:9, 5:9] = 900, False
    with tifffile.TiffWriter("in.tif") as tiff:
        tiff.write(heights, metadata=None, extratags=[(33550, "d", 3, (30.0, 30.0, 0.0), False)])
        tiff.write(valid, photometric="mask", subfiletype=4, metadata=None)
    np.testing.assert_array_equal(read_image("in.tif")[0].isnan(), ~valid)
    assert run("deblur in.tif --psf gaussian:1 -o out.tif") == ""
    np.testing.assert_allclose(tifffile.imread("out.tif", key=0), heights, atol=6)
    np.testing.assert_array_equal(read_image("out.tif")[0].isnan(), ~valid)
    assert "the mask of missing pixels is dropped" in run("denoise in.tif -o out.npy")
    Image.fromarray(valid).save("mask.png")
    run("inpaint in.tif --mask mask.png -o whole.tif")
    np.testing.assert_allclose(read_image("whole.tif"), 20, atol=6)


def test_exif_reaches_a_tiff_and_its_loss_is_named(run):
    exif = Image.Exif()
    exif[271], exif[34665] = "Maker", {34855: 800}
    Image.fromarray(NOISY.astype("u1")).save("in.jpg", exif=exif)
    assert run("denoise in.jpg -o out.tif") == ""
    with Image.open("out.tif") as image:
        assert (image.getexif()[271], image.getexif().get_ifd(34665)[34855]) == ("Maker", 800)
    assert "the EXIF data is dropped" in run("denoise in.jpg -o out.bmp")


@pytest.mark.parametrize("side", [5, 6])
def test_fits_keeps_its_header_and_is_the_same_way_up_as_its_psf(run, side):
    fits = pytest.importorskip("astropy.io.fits")
    psf = np.zeros((side, side))
    psf[side // 2, side // 2], psf[side // 2 + 2, side // 2 + 1] = 0.6, 0.4
    sky = np.random.default_rng(0).poisson(20, (32, 32)).astype("i2")
    sky[10, 12], sky[12, 13], sky[25, 3] = 6000, 4000, -32768
    image = fits.PrimaryHDU(sky)
    image.header.update(CRVAL1=150.25, CTYPE1="RA---TAN", BLANK=-32768, BSCALE=0.5, BZERO=10.0)
    image.writeto("in.fits")
    fits.writeto("psf.fits", psf)
    run("deblur in.fits --psf psf.fits --model photons -o out.fits")
    restored, header = fits.getdata("out.fits", header=True)
    assert header["CRVAL1"] == 150.25
    assert np.argwhere(np.isnan(restored)).tolist() == [[25, 3]]
    assert np.nanargmax(restored) == 10 * 32 + 12
    assert np.nanmedian(restored) == pytest.approx(20, abs=2)


def test_heic(tmp_path):
    heif = pytest.importorskip("pillow_heif")
    ramp = Image.linear_gradient("L").resize((64, 48)).convert("RGB")
    heif.from_pillow(ramp).save(tmp_path / "in.heic", quality=95)
    expected = np.asarray(ramp).transpose(2, 0, 1) / 255
    np.testing.assert_allclose(read_image(tmp_path / "in.heic"), expected, atol=0.03)


@pytest.mark.parametrize(
    ("header", "label"), [("-2,-1,0,1,2", ""), (",0,1,2,3,4", "{},"), ("0,1,2,3,4", "")]
)
def test_numbers_that_label_a_table_are_never_taken_for_data(tmp_path, header, label):
    psf = np.outer([1, 4, 6, 4, 1], [1, 3, 7, 5, 1]) / 272
    rows = [label.format(n) + ",".join(map(str, row)) for n, row in enumerate(psf)]
    (tmp_path / "psf.csv").write_text("\n".join([header, *rows]))
    with pytest.raises(ValueError, match="labels"):
        read_psf(tmp_path / "psf.csv")


def test_a_matlab_string_beside_the_psf(tmp_path):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def matrix(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    inner = matrix(13, element(5, struct.pack("<ii", 1, 1)), element(1, b""), element(6, bytes(4)))
    string = matrix(17, *(element(1, text) for text in (b"note", b"MCOS", b"string")), inner)
    scipy.io.savemat(tmp_path / "psf.mat", {"psf": np.eye(3)})
    with open(tmp_path / "psf.mat", "ab") as file:
        file.write(string)
    np.testing.assert_allclose(read_psf(tmp_path / "psf.mat"), np.eye(3) / 3)
