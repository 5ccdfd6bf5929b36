"""The checks of the Triton kernels against float64, which ``test_kernels.py`` starts.

The interpreter is chosen when Triton is imported, so they need a process of their own.
"""

import warnings
from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.devices.comparing import assert_near, photograph, with_gradients
from tests.kernel.reference import check_coder
from torchcsc import Deblur, MaskedCSC, gaussian_psf, gpu
from torchcsc.backends import fourier
from torchcsc.gpu import code_step, verification
from torchcsc.kernel import network
from torchcsc.layer import LEARNABLE

OPTIONS = {
    "md": {},
    "1-D": {"kernel_size": (5,), "in_channels": 1},
    "3-D": {"kernel_size": (3, 2, 3), "in_channels": 1, "nonnegative": True},
    "groups": {"in_channels": 4, "groups": 2, "rho": 1.0},
    "many channels": {"in_channels": 5, "method": "ams"},
    "stride": {"stride": (2, 1), "dilation": 2},
    "fista": {"method": "fista", "rho": 8.0},
    "maps of alpha": {"alpha": torch.linspace(0, 2, 9).view(9, 1)},
    "checkpoint": {"backward": "checkpoint"},
    "implicit": {"backward": "implicit"},
}


@pytest.fixture
def as_on_cuda(monkeypatch):
    """``"auto"`` takes the CPU for a GPU on which no trial has run."""
    monkeypatch.setattr(verification, "DEVICE_TYPE", "cpu")
    monkeypatch.setattr(verification, "_verdicts", {})
    monkeypatch.setattr(verification, "_failed", set())
    monkeypatch.setattr(network, "suits", lambda *_: False)


@settings(max_examples=25)
@given(*[st.integers(1, n) for n in (3, 2, 6, 5)], st.sampled_from([1, 7, 256, 300]))
def test_products_of_spectra(batch, groups, filters, channels, frequencies):
    shapes = (groups * filters, channels), (batch, groups * channels), (batch, groups * filters)
    spectra, image, codes = (torch.randn(*x, frequencies, dtype=torch.cdouble) for x in shapes)
    found = gpu.correlate(spectra.cfloat(), image.cfloat())
    assert_near(found, fourier.correlate(spectra, image).cfloat(), 1e-6)
    found = gpu.synthesise(spectra.cfloat(), codes.cfloat(), groups)
    assert_near(found, fourier.synthesise(spectra, codes, groups).cfloat(), 1e-6)


@pytest.mark.filterwarnings("ignore::torchcsc.ConvergenceWarning")
@pytest.mark.parametrize("name", OPTIONS)
def test_the_layer_and_its_gradients(name):
    options = {"in_channels": 2, "out_channels": 4, "kernel_size": (3, 3), "iterations": 3}
    options |= {"learn": LEARNABLE, "padding": 2} | OPTIONS[name]
    size = (9, 8, 3)[: len(options["kernel_size"])]
    layer, signal = MaskedCSC(**options), torch.randn(2, options["in_channels"], *size)
    mask, results = torch.rand(2, 1, *size) > 0.1, []
    for layer.backend, dtype in (("triton", torch.float32), ("fft", torch.float64)):
        given = signal.to(dtype).detach().requires_grad_()
        codes = layer.to(dtype)(given, mask)
        with torch.no_grad():
            solution = layer.solve(given, mask, history=True)
        assert solution.backend == layer.backend
        gradients = with_gradients(codes, given, *layer.parameters())
        results.append([*gradients, solution.codes, solution.reconstruct(), *solution.history])
    for found, expected in zip(*results, strict=True):
        assert_near(found, expected.float(), 1e-4)


def test_float64_on_maps_of_several_blocks_and_on_none():
    filters = torch.randn(3, 1, 4, 4, dtype=torch.float64)
    signal, layers = torch.randn(1, 1, 40, 45).double(), []
    for backend in ("triton", "fft"):
        layers.append(MaskedCSC(filters, 0.5, iterations=4, backend=backend))
    found, expected = (layer.solve(signal, history=True) for layer in layers)
    torch.testing.assert_close((found.codes, found.history), (expected.codes, expected.history))
    assert_near(found.codes, expected.codes, 1e-12)
    assert layers[0](signal[:0]).shape == (0, 3, 40, 45)


@pytest.mark.usefixtures("as_on_cuda")
@pytest.mark.parametrize(("width", "clamped"), [(32, True), (20, False), (8, True)])
def test_the_ends_of_a_coder(width, clamped):
    with mock.patch("torchcsc.gpu.coder.launch", wraps=gpu.coder.launch) as launch:
        check_coder(width, clamped, (12, 20))
    assert {call.args[0] for call in launch.call_args_list} == {"read_codes", "shrink_codes"}


@pytest.mark.parametrize("channels", [1, 3])
def test_the_default_model(channels, request):
    deblur, image = Deblur(gaussian_psf(0.7), 0.02), photograph(14, 20)[:, :channels]
    expected = deblur(image.double()).float()
    request.getfixturevalue("as_on_cuda")
    assert_near(deblur(image), expected, 1e-4)
    assert list(verification._verdicts.values()) == [True]


@pytest.mark.usefixtures("as_on_cuda")
@pytest.mark.parametrize("backend", ["triton", "auto"])
@pytest.mark.parametrize("learn", [(), ("dictionary", "lam")])
def test_compiling_keeps_the_kernels(backend, learn):
    torch.compiler.reset()
    layer = MaskedCSC(torch.randn(3, 1, 3, 3), iterations=2, backend=backend, learn=learn)
    signal = torch.randn(2, 1, 6, 7, requires_grad=bool(learn))
    with mock.patch.object(code_step, "launch", wraps=code_step.launch) as launch:
        compiled = torch.compile(layer, backend="aot_eager", fullgraph=True)
        compiled(signal)
        launch.reset_mock()
        found = compiled(signal)
    assert (
        launch.call_count == 2 * 3 - 1
    )  # The compiler drops the last synthesis, which is not read.
    layer.backend = "fft"
    assert_near(found, layer(signal), 1e-5)
    if learn:
        results = (
            with_gradients(x, signal, *layer.parameters())[1] for x in (found, layer(signal))
        )
        assert_near(*results, 1e-4)


@pytest.mark.usefixtures("as_on_cuda")
def test_auto_tries_the_kernels_once_and_draws_no_random_number():
    layer, signal = MaskedCSC(torch.randn(3, 1, 3, 3), iterations=1), torch.randn(1, 1, 6, 7)
    before = torch.get_rng_state()
    with mock.patch.object(verification, "_fault", wraps=verification._fault) as trial:
        assert [layer.solve(signal).backend for _ in range(2)] == ["triton"] * 2
    assert trial.call_count == 1
    assert torch.get_rng_state().equal(before)


@pytest.mark.usefixtures("as_on_cuda")
@pytest.mark.parametrize(("fault", "reason"), [("wrong", "differ from it"), ("missing", "triton")])
def test_auto_goes_on_without_faulty_kernels_and_says_so_once(fault, reason, monkeypatch):
    if fault == "wrong":
        monkeypatch.setattr(gpu, "correlate", lambda *x: 1.01 * fourier.correlate(*x))
    else:
        missing = mock.Mock(side_effect=ModuleNotFoundError("No module named 'triton'"))
        monkeypatch.setattr("torchcsc.gpu.launch.import_module", missing)
    layer, signal = MaskedCSC(torch.randn(3, 1, 3, 3), iterations=1), torch.randn(1, 1, 6, 7)
    with warnings.catch_warnings(record=True, action="always") as said:
        assert [layer.solve(signal).backend for _ in range(2)] == ["fft"] * 2
        assert Deblur(None, 0.1)(signal).isfinite().all()
    assert len(said) == 1
    assert reason in str(said[0].message)
