"""Restoring an image on a GPU, or from the host with a model there, gives the CPU's result."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
import torch
from PIL import Image

from tests.devices.comparing import (
    assert_agree,
    assert_near,
    deterministic,
    holes,
    needs_imagecodecs,
    photograph,
    with_gradients,
)
from tests.devices.cost import Cost
from torchcsc import (
    Deblur,
    Denoiser,
    MaskedCSC,
    estimate_noise,
    estimate_psf,
    gaussian_psf,
    load_model,
    motion_psf,
    read_psf,
    restore,
)
from torchcsc.cli import main
from torchcsc.models.registry import SHIPPED
from torchcsc.physics import Downsample, MaskedFourier, Mosaic
from torchcsc.psf.blind import multistart

PSF, SHAKE = gaussian_psf(0.8, 5), motion_psf(7, 30)


def samples(image):
    return (255 * image[0].permute(1, 2, 0).clamp(0, 1)).round().byte().numpy()


@contextmanager
def matmul_precision(precision):
    torch.set_float32_matmul_precision(precision)
    try:
        yield
    finally:
        torch.set_float32_matmul_precision("highest")
        torch.backends.cuda.matmul.fp32_precision = "none"
        torch.backends.mkldnn.matmul.fp32_precision = "none"


@pytest.mark.slow
@pytest.mark.parametrize("model", SHIPPED)
def test_each_model_with_gradients(gpu, model):
    def compute(device):
        image, psf = (x.to(device).requires_grad_() for x in (photograph(16, 18, PSF), PSF.clone()))
        restored = Deblur(psf, model=model)(image, holes(16, 18).to(device))
        return with_gradients(restored, image, psf)

    assert_agree(compute, gpu, 1e-2)


@pytest.mark.parametrize("model", SHIPPED)
def test_each_model_takes_tiles_of_float64_from_the_host(gpu, model):
    image = photograph(16, 18, PSF)[0, 0].double().numpy()
    options = {"model": model, "mask_clipped": True}
    with Cost() as cost:
        restored = restore(image, PSF, device=gpu, **options)
    assert_near(restored, restore(image, PSF, **options))
    assert cost.calls["_fft_r2c"]


@pytest.mark.parametrize("model", SHIPPED)
def test_each_model_denoises(gpu, model):
    def compute(device):
        yield Denoiser(model).to(device)(photograph(12, 14).to(device), torch.tensor(0.02))

    assert_agree(compute, gpu)


def test_an_arrays_psf_goes_to_the_gpu(gpu):
    assert Deblur(np.ones((3, 3))).to(gpu).psf.device == gpu


def test_a_complex_image_is_denoised(gpu):
    image = torch.complex(*photograph(12, 14)[0, :2, None])
    assert_agree(lambda device: [Denoiser()(image.to(device), 0.02)], gpu)


@pytest.mark.parametrize("given", [{}, {"gain": 2.0}, {"gain": 2.0, "offset": 5, "read_noise": 1}])
@pytest.mark.parametrize("shape", [(4, 12, 12), (3, 5, 5)])
def test_photons_in_a_volume(gpu, shape, given):
    def compute(device):
        counts = 5 + torch.poisson(40 * torch.rand(1, 1, *shape)) / 2
        yield Deblur(torch.ones(3, 3, 3) / 27, ndim=3, **given)(counts.to(device))

    assert_agree(compute, gpu)


def test_a_layer_restores_and_noise_is_estimated(gpu):
    def compute(device):
        image = photograph(16, 18, PSF).to(device)
        layer = MaskedCSC(torch.randn(4, 1, 3, 3) / 3, iterations=3, device=device)
        return Deblur(PSF, model=layer)(image), estimate_noise(image, holes(16, 18))

    assert_agree(compute, gpu)


@pytest.mark.slow
@pytest.mark.parametrize("place", ["host", "gpu"])
def test_gamma_and_tiles(gpu, place):
    """From 96 pixels on, gamma is estimated."""
    image = photograph(96, 160, PSF)[:, :1]
    image = image.double() if place == "host" else image
    expected = Deblur(PSF)(image.float()).to(image.dtype)
    deblur = Deblur(PSF, memory=18e6).to(gpu)
    image = image.to(gpu) if place == "gpu" else image
    with mock.patch.object(deblur.model, "restore", wraps=deblur.model.restore) as tiles:
        restored = deblur(image)
    assert tiles.call_count > 1
    assert restored.device == image.device
    assert_near(restored, expected, 1e-2)


def test_gradients_reach_float64_on_the_host(gpu):
    def compute(device):
        image, psf = (x.double().requires_grad_() for x in (photograph(12, 14, PSF), PSF))
        deblur = Deblur(psf, model=load_model("photo").to(device))
        return with_gradients(deblur(image), image, psf)

    for found, expected in zip(compute(gpu), compute("cpu"), strict=True):
        assert_near(found, expected, 1e-2)


@pytest.mark.parametrize("dtype", ["u1", "u2", ">u2", "i2", "i4", "f4", "?"])
def test_samples_of_any_type_are_restored_as_on_the_host(gpu, dtype):
    image = samples(photograph(20, 22, PSF))
    image = image > 99 if dtype == "?" else (image * (1 if dtype == "u1" else 99.0)).astype(dtype)
    options = {"mask": holes(20, 22).numpy(), "region": (0, 2, 20, 18), "full_output": True}
    (expected, _), (found, estimates) = (
        restore(image, PSF, device=x, **options) for x in ("cpu", gpu)
    )
    assert found.dtype == expected.dtype
    assert estimates.noise.is_cpu
    assert_near(found.astype(float), expected.astype(float), 0.1 if dtype == "?" else 1e-3)


def test_an_image_that_does_not_fit_stays_on_the_host(gpu):
    image = samples(photograph(40, 44, PSF))
    expected = restore(image, PSF, device=gpu)
    free = mock.patch("torchcsc.restoration.samples.free_memory", return_value=10 * image.size)
    with free, Cost() as cost:
        assert_near(restore(image, PSF, device=gpu), expected)
    assert cost.host_traffic > 100 * image.size


@pytest.mark.parametrize("kind", ["2", "3", "8", "mosaic"])
def test_sampling_under_a_lopsided_psf(gpu, kind):
    operator = Mosaic("GRBG", SHAKE) if kind == "mosaic" else Downsample(int(kind), SHAKE)
    measured = operator.A(photograph(48, 72))
    assert_agree(lambda device: [Deblur(operator).to(device)(measured.to(device))], gpu)


@pytest.mark.slow
def test_noise_is_estimated_through_an_operator_in_deterministic_mode(gpu):
    deblur = Deblur(MaskedFourier(holes(12)), model="unrolled-plain")
    measured = deblur.operator.A(photograph(12, 12)[:, :1])
    with deterministic(), mock.patch("torchcsc.restoration.plug_and_play.ITERATIONS", 6):
        assert_agree(lambda x: [deblur.to(x).solve(measured.to(x))[1].noise], gpu, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("model", SHIPPED)
def test_tf32_products_spoil_neither_a_model_nor_its_gradient(gpu, model):
    deblur = Deblur(gaussian_psf(2.0), 0.002, model).to(gpu)
    image = photograph(16, 18, gaussian_psf(2.0), 0.002)[:, :1].to(gpu).requires_grad_()
    expected = with_gradients(deblur(image), image)
    with matmul_precision("high"):
        found = with_gradients(deblur(image), image)
    assert_near(found[0], expected[0], 0)
    assert_near(found[1], expected[1], 5e-3)


def test_bfloat16_products_do_not_reach_a_model_on_the_cpu(gpu):
    deblur, image = Deblur(PSF), photograph(40, 48, PSF)
    expected = deblur(image)
    with matmul_precision("medium"):
        assert_near(deblur(image), expected, 0)


@pytest.mark.slow
def test_the_psf_search(gpu):
    """The blur is of no named family, so that the likelihood is maximised too."""
    hook = torch.zeros(7, 7)
    hook[1], hook[1:, 0] = 1, 1
    image = photograph(96, 100, hook / hook.sum())
    image[..., 40:43, 50:53] = torch.nan
    with mock.patch.object(torch.optim, "LBFGS", wraps=torch.optim.LBFGS) as optimiser:
        assert_agree(lambda device: [estimate_psf(image.to(device))], gpu, 0.05)
    assert optimiser.called


@pytest.mark.slow
@needs_imagecodecs
def test_the_command_searches_and_restores_on_its_device(gpu, tmp_path):
    Image.fromarray(samples(photograph(72, 80, SHAKE))).save(tmp_path / "in.png")
    results = []
    for device in (torch.device("cpu"), gpu):
        image, psf = (tmp_path / f"{device.type}{suffix}" for suffix in (".png", ".npy"))
        line = ["deblur", tmp_path / "in.png", "-o", image, "--save-psf", psf, "--device", device]
        with mock.patch.object(multistart, "shipped", wraps=multistart.shipped) as refiner:
            assert main(list(map(str, line))) == 0
        assert {call.args[1] for call in refiner.call_args_list} == {device}
        results.append((np.array(Image.open(image)), read_psf(psf)))
    assert results[0][1].numel() > 1
    for found, expected in zip(*results[::-1], strict=True):
        assert_near(found, expected, 0.02)
