"""Files as other programs write them, read and written again."""

import os
import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms, ImageOps, PngImagePlugin

from torchcsc.files import read_image, read_psf, write_image
from torchcsc.files.formats import format_to_write
from torchcsc.files.reading import read_picture
from torchcsc.files.samples import quantise
from torchcsc.files.writing import check_fits, write_picture

pytestmark = pytest.mark.filterwarnings("error")

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def samples(*shape, dtype=np.uint8, top=None):
    rng = np.random.default_rng(0)
    if np.dtype(dtype).kind == "f":
        return (1000 + 500 * rng.random(shape)).astype(dtype)
    return rng.integers(0, top or np.iinfo(dtype).max, shape, dtype=dtype, endpoint=True)


def assert_reads_as(path, expected, atol=1e-6):
    image = read_image(path)
    assert image.dtype == torch.float32
    assert image.is_contiguous()
    expected = np.atleast_3d(expected).transpose(2, 0, 1)
    assert image.shape == expected.shape
    np.testing.assert_allclose(image, expected, atol=atol, rtol=1e-6)


def copy(source, name):
    """Take a file through the reader and the writer, as the command line does."""
    picture, path = read_picture(source), source.with_name(name)
    check_fits(picture, format_to_write(path), path)
    write_picture(path, picture, format_to_write(path), overwrite=False)
    return path


@pytest.fixture
def path(tmp_path):
    return tmp_path / "MISNAMED.JPG"


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_png_keeps_depth_and_alpha(path, dtype, channels):
    pixels = samples(6, 7, channels, dtype=dtype)
    path.write_bytes(imagecodecs.png_encode(pixels))
    assert_reads_as(path, pixels[..., : 3 if channels > 2 else 1] / np.iinfo(dtype).max)
    for written in (
        imagecodecs.png_decode(copy(path, "out.PNG").read_bytes()),
        imagecodecs.png_decode(copy(copy(path, "out.tif"), "back.png").read_bytes()),
    ):
        np.testing.assert_array_equal(np.atleast_3d(written), pixels, strict=True)


@pytest.mark.parametrize("format", ["PNG", "BMP", "TIFF"])
@pytest.mark.parametrize(("mode", "shown"), [("1", "L"), ("L", "L"), ("P", "RGB"), ("RGB", "RGB")])
def test_modes(path, format, mode, shown):
    image = Image.fromarray(samples(6, 7, 3)).convert(mode)
    image.save(path, format)
    assert_reads_as(path, np.asarray(image.convert(shown)) / 255)
    assert torch.equal(read_image(copy(path, f"out.{format}")), read_image(path))


def test_transparent_palette_entry_becomes_alpha(path):
    image = Image.fromarray(samples(6, 7, 3)).quantize(4)
    image.save(path, "PNG", transparency=2)
    with Image.open(copy(path, "out.png")) as written:
        np.testing.assert_array_equal(np.asarray(written)[..., 3] == 0, np.asarray(image) == 2)


@pytest.mark.parametrize(
    ("mode", "format", "options"),
    [
        ("RGB", "JPEG", {"progressive": True}),
        ("CMYK", "JPEG", {}),
        ("CMYK", "TIFF", {}),
        ("RGB", "TIFF", {"compression": "jpeg"}),
        ("YCbCr", "TIFF", {"compression": "jpeg"}),
        ("RGB", "WebP", {}),
    ],
)
def test_lossy_files_and_other_colour_spaces(path, mode, format, options):
    Image.new("RGB", (16, 8), (200, 100, 30)).convert(mode).save(path, format, **options)
    assert_reads_as(path, np.full((8, 16, 3), [200, 100, 30]) / 255, atol=0.02)


def test_webp_is_written_without_loss(path):
    pixels = samples(6, 7, 4)
    pixels[0, :, 3] = 0
    Image.fromarray(pixels).save(path, "PNG")
    with Image.open(copy(path, "out.webp")) as written:
        np.testing.assert_array_equal(written, pixels)


@pytest.mark.parametrize("format", ["PNG", "JPEG", "WebP", "TIFF"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_applied_once(path, format, orientation):
    image = Image.fromarray(samples(6, 7, 3))
    image.save(path, format)
    with Image.open(path) as stored:
        reference = stored.convert("RGB")
    exif = Image.Exif()
    exif[274] = reference.getexif()[274] = orientation
    image.save(path, format, exif=exif)
    expected = np.asarray(ImageOps.exif_transpose(reference)) / 255
    assert_reads_as(path, expected)
    assert_reads_as(copy(path, "out.png"), expected)


@pytest.mark.parametrize("source", ["PNG", "JPEG", "TIFF"])
@pytest.mark.parametrize("name", ["out.png", "out.jpg", "out.tif"])
def test_profile_and_resolution_are_kept(path, source, name):
    exif = Image.Exif()
    exif[274] = 6
    image = Image.fromarray(samples(6, 7, 3))
    image.save(path, source, icc_profile=PROFILE, dpi=(300, 150), exif=exif)
    with Image.open(copy(path, name)) as written:
        assert written.info["icc_profile"] == PROFILE
        assert written.info["dpi"] == pytest.approx((150, 300), abs=0.02)


@pytest.mark.parametrize("name", ["out.png", "out.jpg", "out.webp"])
def test_camera_data_is_kept(path, name):
    exif = Image.Exif()
    exif.update({271: "Maker", 274: 3, 0x8769: {36867: "2020:01:02 03:04:05"}})
    Image.fromarray(samples(6, 7, 3)).save(path, "JPEG", exif=exif)
    with Image.open(copy(path, name)) as written:
        kept = written.getexif()
    assert (kept[271], kept.get(274)) == ("Maker", None)
    assert kept.get_ifd(0x8769) == {36867: "2020:01:02 03:04:05"}


def test_png_gamma_is_kept(path):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", struct.pack(">I", 100_000))
    Image.fromarray(samples(6, 7)).save(path, "PNG", pnginfo=chunks)
    with Image.open(copy(path, "out.png")) as written:
        assert written.info["gamma"] == 1


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "u4", "f2", "f4", "f8"])
@pytest.mark.parametrize(
    "options",
    [
        {"byteorder": ">"},
        {"planarconfig": "separate"},
        {"compression": "lzw", "predictor": True},
        {"tile": (16, 16), "bigtiff": True, "compression": "zlib"},
    ],
    ids=str,
)
def test_tiff_layouts(path, dtype, options):
    pixels = samples(6, 7, 3, dtype=dtype)
    stored = pixels.transpose(2, 0, 1) if "planarconfig" in options else pixels
    tifffile.imwrite(path, stored, photometric="rgb", **options)
    assert_reads_as(path, pixels / (1 if dtype[0] == "f" else np.iinfo(dtype).max))
    np.testing.assert_array_equal(tifffile.imread(copy(path, "out.tif")), stored, strict=True)


@pytest.mark.parametrize("photometric", ["minisblack", "miniswhite"])
@pytest.mark.parametrize("bits", [8, 12, 16])
def test_tiff_white_level(path, bits, photometric):
    white = 2**bits - 1
    pixels = samples(6, 7, dtype=np.min_scalar_type(white), top=white)
    tifffile.imwrite(path, pixels, photometric=photometric, bitspersample=bits)
    shown = pixels / white if photometric == "minisblack" else 1 - pixels / white
    for file in (path, copy(path, "out.tif"), copy(path, "out.png")):
        assert_reads_as(file, shown, atol=1e-5)
    np.testing.assert_array_equal(tifffile.imread(path.with_name("out.tif")), pixels)


def test_premultiplied_alpha(path):
    pixels = np.full((6, 7, 4), [20, 10, 0, 51], np.uint8)
    tifffile.imwrite(path, pixels, photometric="rgb", extrasamples=["assocalpha"])
    assert_reads_as(path, np.full((6, 7, 3), [100, 50, 0]) / 255)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((5, 6, 7), {}),
        ((5, 6, 7), {"metadata": None}),
        ((5, 6, 7), {"ome": True}),
        ((5, 6, 7), {"imagej": True, "truncate": True}),
        ((2, 6, 7, 3), {"photometric": "rgb"}),
        ((2, 6, 7, 3), {"photometric": "rgb", "ome": True}),
        ((2, 3, 6, 7), {"photometric": "rgb", "planarconfig": "separate", "ome": True}),
        ((5, 2, 6, 7), {"photometric": "minisblack"}),
        ((6, 7, 5), {"photometric": "minisblack", "planarconfig": "contig"}),
    ],
    ids=str,
)
def test_stacks_are_whole_or_refused(path, shape, options):
    stack = samples(*shape, dtype=np.uint16)
    tifffile.imwrite(path, stack, **options)
    np.testing.assert_array_equal(tifffile.imread(copy(path, "out.tif")), stack, strict=True)
    with pytest.raises(ValueError, match=r"MISNAMED.JPG: it has \d+ (pages|channels)"):
        read_image(path)
    with pytest.raises(ValueError, match=r"PNG cannot hold \d+ (pages|channels)"):
        copy(path, "out.png")


def test_pages_written_one_by_one_keep_their_order(path):
    stack = samples(5, 6, 7)
    with tifffile.TiffWriter(path) as tiff:
        for index, page in enumerate(stack):
            tiff.write(page, compression="zlib" if index % 2 else None)
        tiff.write(stack[0, ::2, ::2], subfiletype=1)  # a thumbnail is no page
    np.testing.assert_array_equal(read_picture(path).pixels(), stack)


def test_imagej_hyperstack_keeps_axes_calibration_and_lookup_table(path):
    stack, table = samples(5, 2, 6, 7), samples(3, 256, dtype=np.uint16)
    metadata = {"axes": "ZCYX", "unit": "um", "spacing": 0.5}
    tifffile.imwrite(path, stack, imagej=True, resolution=(4, 4), metadata=metadata, colormap=table)
    with tifffile.TiffFile(copy(path, "out.tif")) as tiff:
        np.testing.assert_array_equal(tiff.asarray(), stack)
        np.testing.assert_array_equal(tiff.pages[0].colormap, table)
        assert tiff.series[0].axes == "ZCYX"
        assert (tiff.imagej_metadata["unit"], tiff.imagej_metadata["spacing"]) == ("um", 0.5)
        assert tiff.pages[0].resolution == (4, 4)


@pytest.mark.parametrize("dtype", ["u2", "i4", "u4", "f8"])
@pytest.mark.parametrize("unit", ["µm", r"\u00B5m"])
def test_imagej_unit_outside_ascii_with_every_type(path, unit, dtype):
    description = f"ImageJ=1.53\nimages=6\nchannels=2\nslices=3\nunit={unit}\n".encode("latin-1")
    stack, labels = samples(3, 2, 6, 7, dtype=dtype), {"Labels": list("abcdeµ")}
    tags = tifffile.imagej_metadata_tag(labels, "<")
    tifffile.imwrite(path, stack, description=description, metadata=None, extratags=tags)
    written = copy(path, "out.tif")
    assert b"\nunit=\\u00B5m\n" in written.read_bytes()
    with tifffile.TiffFile(written) as tiff:
        np.testing.assert_array_equal(tiff.asarray(), stack, strict=True)
        assert (tiff.series[0].axes, tiff.imagej_metadata["Labels"]) == ("ZCYX", labels["Labels"])


@pytest.mark.parametrize("options", [{}, {"imagej": True}, {"ome": True}], ids=str)
def test_large_compressed_output_is_bigtiff(path, monkeypatch, options):
    stack = samples(5, 6, 7)
    tifffile.imwrite(path, stack, compression="zlib", metadata={"axes": "TYX"}, **options)
    for name, limit in (("small.tif", stack.nbytes), ("large.tif", stack.nbytes - 1)):
        monkeypatch.setattr("torchcsc.files.tiff.MOST_CLASSIC_BYTES", limit)
        with tifffile.TiffFile(copy(path, name)) as tiff:
            assert (tiff.is_bigtiff, tiff.series[0].axes) == (name == "large.tif", "TYX")
            np.testing.assert_array_equal(tiff.asarray(), stack)


@pytest.mark.parametrize("preview_first", [False, True])
def test_an_instruments_preview_is_left_out(path, preview_first):
    pages = [samples(6, 7, dtype=np.uint16), samples(6, 7, 3)]
    for page in pages[::-1] if preview_first else pages:
        tifffile.imwrite(path, page, append=True, metadata=None)
    with pytest.warns(UserWarning, match="the preview is dropped"):
        np.testing.assert_array_equal(tifffile.imread(copy(path, "out.tif")), pages[0])


@pytest.mark.parametrize("layout", [{}, {"rowsperstrip": 4}, {"tile": (48, 48)}], ids=str)
@pytest.mark.parametrize("compression", [None, "lzw", "packbits"])
def test_a_tiff_that_is_cut_inside_its_samples(path, layout, compression):
    tifffile.imwrite(path, samples(48, 48), compression=compression, **layout)
    content = path.read_bytes()
    for length in (len(content) * 6 // 10, len(content) - 5):
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match="truncated"):
            read_image(path)


def test_unlike_pages_are_refused(path):
    tifffile.imwrite(path, samples(6, 7))
    tifffile.imwrite(path, samples(8, 9), append=True)
    with pytest.raises(ValueError, match="2 pages differ"):
        read_picture(path)


@pytest.mark.parametrize("format", ["PNG", "WebP"])
def test_animations_are_refused(path, format):
    first, second = map(Image.fromarray, samples(2, 6, 7, 3))
    first.save(path, format, save_all=True, append_images=[second])
    with pytest.raises(ValueError, match="2 frames"):
        read_image(path)


def test_preview_in_a_camera_jpeg_is_no_frame(path):
    photograph, preview = Image.new("L", (16, 8), 51), Image.new("L", (4, 2))
    photograph.save(path, "MPO", save_all=True, append_images=[preview])
    assert_reads_as(path, np.full((8, 16), 0.2))


@pytest.mark.parametrize("shape", [(6, 7), (6, 7, 1), (6, 7, 3), (3, 6, 7), (1, 1, 6, 7)])
def test_npy_keeps_its_layout(tmp_path, shape):
    array = np.asfortranarray(samples(*shape, dtype=">f8"))
    np.save(tmp_path / "in.npy", array)
    assert_reads_as(
        tmp_path / "in.npy", array.transpose(1, 2, 0) if shape[0] == 3 else array.squeeze()
    )
    np.testing.assert_array_equal(np.load(copy(tmp_path / "in.npy", "out.npy")), array)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([{}], dtype=object), "pickled"),
        (np.ones((6, 7), complex), "complex128"),
        (np.ones((5, 6, 7)), "it has 5 pages"),
        (np.ones(7), r"shape is \(7,\)"),
        (np.ones((0, 7)), "empty"),
    ],
)
def test_unsuitable_npy(tmp_path, array, cause):
    np.save(tmp_path / "in.npy", array)
    with pytest.raises(ValueError, match=cause):
        read_image(tmp_path / "in.npy")


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "webp", "bmp", "npy"])
def test_truncation_and_limit(tmp_path, suffix):
    path = tmp_path / f"in.{suffix}"
    write_image(path, torch.from_numpy(samples(3, 30, 40) / 255))
    assert read_image(path, max_pixels=1200).shape == (3, 30, 40)
    with pytest.raises(ValueError, match="40×30 pixels exceed the limit of 1,199"):
        read_image(path, max_pixels=1199)
    content = path.read_bytes()
    for length in (0, 6, 20, len(content) // 2, len(content) - 40):
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match=f"in.{suffix}: "):
            read_image(path)


@pytest.mark.parametrize("options", [{}, {"metadata": None}, {"imagej": True}], ids=str)
def test_truncated_stack_never_passes_for_a_shorter_one(path, options):
    stack = samples(5, 20, 20)
    tifffile.imwrite(path, stack, **options)
    content = path.read_bytes()
    for length in range(100, len(content), 97):
        path.write_bytes(content[:length])
        try:
            pixels = read_picture(path).pixels()
        except ValueError:
            continue
        np.testing.assert_array_equal(pixels, stack)


def test_huge_image_is_refused_from_its_header(path):
    content = bytearray(imagecodecs.png_encode(samples(6, 7)))
    content[16:24] = struct.pack(">II", 100_000, 100_000)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    path.write_bytes(content)
    with pytest.raises(ValueError, match="100000×100000 pixels exceed"):
        read_image(path)


def test_what_is_no_image(path):
    with pytest.raises(FileNotFoundError, match=r"cannot read .*MISNAMED"):
        read_image(path)
    path.write_text("<html>")
    with pytest.raises(ValueError, match="not an image in a supported format"):
        read_image(path)


@pytest.mark.parametrize(
    ("head", "words"),
    [
        (b"II*\0\x10\0\0\0CR\2\0", "camera raw file; develop"),
        (b"\0\0\0\x18ftypcrx ", "camera raw file; develop"),
        (b"\0\0\0\x1cftypmif1\0\0\0\0mif1avif", "AVIF file; convert"),
        (b"ZISRAWFILE", "CZI file; convert it to OME-TIFF"),
        (bytes(128) + b"DICM", "DICOM file; convert"),
        (b"GIF89a", "GIF file; convert"),
        (zlib.compress(b"\x89PNG", wbits=31), "gunzip"),
    ],
)
def test_a_refusal_names_the_format_and_a_way_to_convert_it(path, head, words):
    path.write_bytes(head + bytes(400))
    for read in (read_image, read_psf):
        with pytest.raises(ValueError, match=f"MISNAMED.JPG: it is .*{words}"):
            read(path)


def test_raw_samples_behind_a_preview_are_refused(path):
    with tifffile.TiffWriter(path) as tiff:
        tiff.write(samples(6, 7, 3), subifds=1, metadata=None)
        tiff.write(samples(12, 14, dtype=np.uint16), photometric="cfa", metadata=None)
    with pytest.raises(ValueError, match="it is a camera raw file"):
        read_image(path)


def test_lossy_conversions_warn_and_senseless_ones_fail(path):
    path.write_bytes(imagecodecs.png_encode(np.full((6, 7, 4), 51 * 257, np.uint16)))
    with pytest.warns(UserWarning, match="become 8-bit integers and the alpha channel is dropped"):
        assert_reads_as(copy(path, "out.bmp"), np.full((6, 7, 3), 0.2))
    tifffile.imwrite(path, samples(6, 7, dtype=np.float32))
    with pytest.raises(ValueError, match=r"PNG cannot hold floats outside \[0, 1\]"):
        copy(path, "out.png")


def test_write_image_rounds_clips_and_keeps_existing_files(tmp_path):
    image = torch.tensor([[[-0.5, 0.6 / 255, 254.4 / 255, 1.5]]], requires_grad=True)
    write_image(tmp_path / "8.png", image)
    write_image(tmp_path / "16.png", image, bit_depth=16)
    write_image(tmp_path / "float.tif", image)
    assert_reads_as(tmp_path / "8.png", np.array([[0, 1, 254, 255]]) / 255)
    assert_reads_as(tmp_path / "16.png", np.array([[0, 154, 65381, 65535]]) / 65535)
    assert torch.equal(read_image(tmp_path / "float.tif"), image)
    with pytest.raises(FileExistsError):
        write_image(tmp_path / "8.png", image)
    write_image(tmp_path / "8.png", torch.ones(2, 2), overwrite=True)
    assert_reads_as(tmp_path / "8.png", np.ones((2, 2)))


@pytest.mark.parametrize(
    ("name", "image", "options", "cause"),
    [
        ("a.gif", torch.ones(1, 2, 2), {}, "must end in one of .png"),
        ("a.png", torch.ones(5, 5, 3), {}, r"got \(5, 5, 3\)"),
        ("a.png", torch.ones(1, 2, 2, dtype=torch.uint8), {}, "floating-point"),
        ("a.png", torch.full((1, 2, 2), torch.nan), {}, "NaN"),
        ("a.jpg", torch.ones(1, 2, 2), {"bit_depth": 16}, "must be 8 for JPEG"),
    ],
)
def test_write_image_refusals(tmp_path, name, image, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        write_image(tmp_path / name, image, **options)
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i4", "u4", "i8", "u8"])
def test_integers_never_wrap(dtype):
    limits = np.iinfo(dtype)
    low, middle, high = quantise(np.array([-1e30, 2.6, 1e30], np.float32), np.dtype(dtype))
    assert (low, middle) == (limits.min, 3)
    assert high == pytest.approx(limits.max, rel=1e-15)
