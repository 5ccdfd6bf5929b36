import numpy as np
import pytest
import scipy.ndimage
import torch
from PIL import Image
from skimage.data import astronaut

from torchcsc.models import registry
from torchcsc.models.restorer import Estimates, Footprint, Restorer
from torchcsc.models.unrolled.restorer import WhiteNoiseRestorer
from torchcsc.psf.builders import gaussian_psf
from torchcsc.restoration.arrays import restore

PSF = gaussian_psf(1.2)
SHARP = astronaut()[80:176:2, 170:282:2] / 255
BLURRED = scipy.ndimage.convolve(SHARP, PSF.numpy()[..., None])
BLURRED += np.random.default_rng(0).normal(0, 0.005, SHARP.shape)
GREY = BLURRED[..., 1]


def error(image, reference):
    return np.sqrt(np.mean((image - reference) ** 2))


@pytest.fixture
def solver(monkeypatch):
    """In the place of the model: applies ``solver.effect``."""

    class Solver(Restorer):
        effect = staticmethod(torch.clone)

        def run(self, given, options, in_tiles):
            return in_tiles(given), Estimates()

        def footprint(self, planes):
            return Footprint(1, (0, 0), (0, 0))

        def restore(self, planes):
            return Solver.effect(planes.images)

    monkeypatch.setattr(
        registry, "RECORDS", [x._replace(restorer=Solver) for x in registry.RECORDS]
    )
    return Solver


@pytest.mark.parametrize("options", [{}, {"noise": 0.005}], ids=str)
def test_deblurs(options):
    assert error(restore(BLURRED, PSF, **options), SHARP) < 0.9 * error(BLURRED, SHARP)


@pytest.mark.parametrize(
    ("dtype", "scale", "offset", "noise"),
    [
        ("u2", 4000, 50, 20 / 65535),
        (">f4", 3000, 5000, 15),
        ("f8", 1, 1e9, 0.005),
        ("f8", 1e-60, 0, 5e-63),
        ("i4", 4000, -2e9, 20 / (2**31 - 1)),
        ("i8", 4000, 0, 20),
    ],
)
def test_units_do_not_matter(dtype, scale, offset, noise):
    restored = restore((GREY * scale + offset).astype(dtype), PSF, noise=noise)
    assert restored.dtype == dtype
    expected = restore(GREY, PSF, noise=0.005).clip(-offset / scale if dtype == "u2" else -9)
    assert error((restored.astype(float) - offset) / scale, expected) < 1e-3


@pytest.mark.parametrize("model", ["auto", "unrolled"])
def test_linear_light_suits_a_blur_of_light(model):
    light = scipy.ndimage.convolve(SHARP**2.2, PSF.numpy()[..., None])
    shot = light ** (1 / 2.2) + np.random.default_rng(0).normal(0, 0.005, SHARP.shape)
    linear, encoded = (
        restore(shot, PSF, noise=0.005, linear_light=on, model=model) for on in (True, False)
    )
    assert error(linear.clip(0) ** 2.2, SHARP**2.2) < error(encoded.clip(0) ** 2.2, SHARP**2.2)


def test_scale_of_the_psf_does_not_matter():
    np.testing.assert_allclose(restore(GREY, 16 * PSF.numpy()), restore(GREY, PSF), atol=1e-4)


def test_nan_is_the_same_as_a_mask():
    observed = np.random.default_rng(1).random(GREY.shape) > 0.2
    from_nan = restore(np.where(observed, GREY, np.nan), noise=0.005)
    from_mask = restore(np.where(observed, GREY, 1e300), noise=0.005, mask=observed)
    np.testing.assert_allclose(from_nan, from_mask, atol=1e-5)
    assert error(from_nan, GREY) < 0.03


@pytest.mark.parametrize("dtype", ["?", "u1", "i1", ">u2", "i2", "u4", "f2", "f4"])
@pytest.mark.parametrize("channels", [(), (1,), (2,), (3,), (4,)])
def test_conversions_lose_nothing(solver, channels, dtype):
    values = np.random.default_rng(0).random((5, 6, *channels))
    image = (values > 0.5 if dtype == "?" else values * (1 if "f" in dtype else 127)).astype(dtype)
    image = image[::-1]
    image.flags.writeable = False
    restored = restore(image)
    assert (restored.shape, restored.dtype) == (image.shape, image.dtype)
    np.testing.assert_allclose(restored.astype(float), image, atol=1e-6)


def test_overshoot_is_clipped_and_alpha_is_copied(solver):
    solver.effect = lambda image: 3 * image - 250
    image = np.array([[[0, 7], [101, 8], [250, 9]]], np.uint8)
    assert restore(image).tolist() == [[[0, 7], [53, 8], [255, 9]]]
    assert restore(image[..., 0] / 1)[0].tolist() == pytest.approx([-250, 53, 500], abs=1e-3)


def test_older_models_get_linear_light_with_its_noise(monkeypatch):
    seen = []

    def identity(self, given, *rest):
        seen.append(given)
        return given.images, Estimates()

    monkeypatch.setattr(WhiteNoiseRestorer, "_run_linear", identity)
    image = np.full((20, 20), 128, np.uint8)
    image[0, :2] = 0, 255
    restored = restore(image, noise=0.01, linear_light=True, model="unrolled")
    np.testing.assert_array_equal(restored, image)
    black, white, grey = seen[0].images[0, 0, 0, :3]
    assert (grey - black) / (white - black) == pytest.approx(0.2159, abs=2e-3)
    assert seen[0].noise / (white - black) == pytest.approx(0.0093, rel=0.02)


@pytest.mark.parametrize("model", ["auto", "unrolled"])
def test_clipped_highlights_stay_bright(model):
    image = np.minimum(GREY * 6000, 4095).astype(np.uint16)
    restored = restore(image, mask_clipped=True, model=model)
    assert restored[image == 4095].mean() >= 4090


@pytest.mark.parametrize(
    ("mode", "returned"),
    [(mode, mode) for mode in ("L", "LA", "RGB", "RGBA", "I", "I;16", "F")]
    + [("1", "L"), ("P", "RGB"), ("CMYK", "RGB")],
)
def test_pil_images(solver, mode, returned):
    image = Image.linear_gradient("L").resize((6, 5)).convert(mode)
    image.info["dpi"] = (300, 300)
    restored = restore(image)
    assert (restored.mode, restored.info["dpi"]) == (returned, (300, 300))
    np.testing.assert_allclose(restored, image.convert(returned), atol=1e-4)


def test_flat_image_stays_flat():
    assert (restore(np.full((20, 20), 77, np.uint8), PSF, noise=0.01) == 77).all()


def test_noise_beyond_the_range_of_the_data_warns(solver):
    with pytest.warns(UserWarning, match="more than its whole range of 0 to 4095"):
        restore(np.array([[0, 4095]], np.uint16), noise=0.1)


@pytest.mark.parametrize(
    ("image", "options", "kind", "cause"),
    [
        (torch.ones(3, 8, 8), {}, TypeError, "for tensors, use Deblur"),
        (np.ma.masked_less(GREY, 0.5), {}, TypeError, "masked array"),
        (GREY * 1j, {}, TypeError, "real numbers, got complex128"),
        (np.ones((3, 8, 8)), {}, ValueError, r"got \(3, 8, 8\)"),
        (GREY * np.nan, {}, ValueError, "every pixel is missing"),
        (np.array([[1, np.inf]]), {}, ValueError, "infinite"),
        (GREY, {"mask": np.ones((2, 2))}, ValueError, r"mask must have shape \(48, 56\)"),
        (GREY, {"mask": -np.ones_like(GREY)}, ValueError, "not negative"),
        (GREY, {"noise": -1}, ValueError, "noise .* got -1"),
        (GREY, {"noise": "0.1"}, TypeError, "noise must be a number"),
        (np.ones((8, 8), np.uint8), {"noise": 25}, ValueError, "fraction of full scale.* 0.098"),
        (GREY * 255, {"linear_light": True}, ValueError, r"sRGB values in \[0, 1\]"),
    ],
)
def test_bad_input(image, options, kind, cause):
    with pytest.raises(kind, match=cause):
        restore(image, **options)
