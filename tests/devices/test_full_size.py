"""Real work at tight tolerances. The simulated device rehearses it at small sizes."""

import os
from unittest import mock

import pytest
import torch

from tests.devices.comparing import SIMULATED, assert_near, holes, photograph, with_gradients
from torchcsc import Deblur, MaskedCSC, gaussian_psf, load_dictionary, motion_psf, restore
from torchcsc.gpu import verification

DEVICE = os.environ.get("TORCHCSC_TEST_DEVICE")
HAS_TRITON = DEVICE == "cuda" or os.environ.get("TRITON_INTERPRET") == "1"
TRITON = pytest.param("triton", marks=pytest.mark.skipif(not HAS_TRITON, reason="it needs Triton"))
SHAKE = motion_psf(15, 30)


def sized(full, small):
    return small if SIMULATED else full


@pytest.mark.parametrize("backend", ["fft", TRITON])
def test_the_papers_problem(gpu, backend):
    psf, side = gaussian_psf(1.0, 7), sized(512, 12)
    filters = [scale[: sized(None, 2)] for scale in load_dictionary().filters]
    alpha = [0] + [1] * (sum(map(len, filters)) - 1)
    layer = MaskedCSC(filters, 0.005, alpha, iterations=sized(30, 3), padding=sized(44, 10))
    signal = photograph(side, side, psf)[:, :1]
    # A real device has float64, which plain torch is trusted with.
    place = gpu if gpu.type == "cuda" else "cpu"
    exact = layer.to(place, torch.float64).solve(signal.to(place, torch.float64), psf=psf)
    layer.float().to(gpu).backend = backend
    found = layer.solve(signal.to(gpu), psf=psf)
    assert_near(found.reconstruct(), exact.reconstruct().float(), 1e-4)
    assert_near(found.objective, exact.objective.float(), 1e-3)
    assert_near(found.codes, exact.codes.float(), 1e-3)


@pytest.mark.parametrize("backend", ["fft", TRITON])
@pytest.mark.parametrize("size", [(4096,), (96, 80), (24, 20, 18)], ids=str)
def test_a_training_step(gpu, backend, size):
    size, options = [sized(n, 6) for n in size], {"iterations": sized(10, 2), "padding": 3}
    options |= {"in_channels": 3, "out_channels": sized(24, 2), "kernel_size": (5,) * len(size)}
    layer = MaskedCSC(learn=("dictionary", "lam"), backend="fft", **options).double()
    signal, mask = torch.randn(sized(4, 1), 3, *size), holes(*size)
    exact = with_gradients(layer(signal.double(), mask), *layer.parameters())
    layer.float().to(gpu).backend = backend
    found = with_gradients(layer(signal.to(gpu), mask), *layer.parameters())
    assert_near(found[0], exact[0].float(), 1e-4)
    assert_near(found[1], exact[1].float(), 2e-3)  # A code at its threshold may fall either way.


@pytest.mark.parametrize(("precision", "tolerance"), [("ieee", 1e-4), ("tf32", 2e-3)])
def test_deblur_on_a_megapixel(gpu, precision, tolerance):
    image = photograph(*sized((1000, 1024), (40, 48)), SHAKE)
    expected = Deblur(SHAKE)(image)
    with torch.backends.flags(precision):
        assert_near(Deblur(SHAKE).to(gpu)(image.to(gpu)), expected, tolerance)


def test_restore_is_within_a_level_of_the_cpus(gpu):
    image = photograph(*sized((600, 800), (40, 48)), SHAKE)
    array = (255 * image[0].permute(1, 2, 0).clamp(0, 1)).round().byte().numpy()
    found, expected = (restore(array, SHAKE, device=x).astype(int) for x in (gpu, "cpu"))
    assert (abs(found - expected) > 1).mean() < 1e-4


@pytest.mark.skipif(not HAS_TRITON, reason="it needs Triton")
def test_auto_takes_the_kernels_also_under_the_compiler(gpu):
    layer = MaskedCSC(torch.randn(4, 1, 5, 5), iterations=2).to(gpu)
    image = photograph(12, 16)[:, :1].to(gpu)
    with (
        mock.patch.object(verification, "DEVICE_TYPE", gpu.type),
        mock.patch.object(verification, "_verdicts", {}) as verdicts,
    ):
        assert layer.solve(image).backend == "triton"
        Deblur(None, 0.01)(image)
        assert list(verdicts.values()) == [True, True]
        compiled = torch.compile(layer, backend=sized("inductor", "aot_eager"), fullgraph=True)
        assert_near(compiled(image), layer(image), 1e-4)
