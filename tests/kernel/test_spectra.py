"""The kernel's DFTs and matrix products against torch in float64, and layers that use them."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.kernel.reference import assert_near
from torchcsc import MaskedCSC, motion_psf
from torchcsc.backends import matrices
from torchcsc.kernel import spectra, unavailable

pytestmark = pytest.mark.skipif(unavailable() is not None, reason=f"no kernel: {unavailable()}")
properties = settings(max_examples=60, deadline=None, derandomize=True, database=None)
sides = st.integers(1, spectra.LONGEST_SIDE)


def assert_near_complex(found, expected):
    assert_near(torch.view_as_real(found), torch.view_as_real(expected.resolve_conj()))


@properties
@given(st.integers(1, 5), st.integers(1, 35), st.tuples(sides, sides))
def test_the_transform_and_its_inverse(batch, channels, grid):
    torch.manual_seed(0)
    images = torch.randn(batch, channels, *grid)
    expected = torch.fft.rfft2(images.double()).flatten(2).permute(2, 0, 1)
    assert_near_complex(spectra.transform(images), expected)
    assert_near(spectra.invert(expected.to(torch.complex64), grid), images.double())


@properties
@given(st.tuples(*[st.integers(1, 40)] * 4), st.sampled_from(["data", "mT", "mH"]), st.booleans())
def test_the_products(sizes, layout, weighted):
    torch.manual_seed(0)
    count, rows, inner, columns = sizes
    shape = (rows, inner) if layout == "data" else (inner, rows)
    left = getattr(torch.randn(count, *shape, dtype=torch.complex64), layout)
    right = torch.randn(count, columns, inner, dtype=torch.complex64).mH
    weights = torch.randn(count) if weighted else None
    expected = left.cdouble() @ right.cdouble()
    expected = expected * weights[:, None, None] if weighted else expected
    assert_near_complex(spectra.multiply(left, right, weights), expected)


@pytest.mark.filterwarnings("ignore:backward='implicit' has not converged")
@pytest.mark.parametrize(
    ("options", "create_graph"),
    [
        ({}, False),
        ({}, True),
        ({"backward": "checkpoint"}, False),
        ({"backward": "implicit"}, False),
        ({"method": "ams"}, False),
        ({"rho": 2.0, "learn": ("dictionary", "lam", "rho")}, True),
        ({"psf": motion_psf(3, 20)}, False),
        ({"psf": torch.arange(27.0).view(3, 1, 3, 3) / 100}, False),
    ],
)
def test_a_layer_trains_by_matrices_as_it_does_by_ffts(options, create_graph, monkeypatch):
    monkeypatch.setattr(matrices, "LARGE_BATCH", 2)
    monkeypatch.setattr(matrices, "MANY_CHANNELS", 5)
    torch.manual_seed(0)
    filters, images = torch.randn(19, 17, 3, 4) / 14, torch.randn(3, 17, 5, 8)
    options, results = {"learn": ("dictionary", "lam"), **options}, {}
    psf, mask = options.pop("psf", None), torch.rand(3, 1, 5, 8) > 0.2
    for backend, dtype in (("auto", torch.float32), ("fft", torch.float64)):
        layer = MaskedCSC(filters.clone(), 0.2, iterations=5, backend=backend, **options).to(dtype)
        inputs = [images.to(dtype).detach().requires_grad_(), *layer.parameters()]
        solution = layer.solve(inputs[0], mask, psf=psf)
        loss = solution.codes.square().sum() + solution.reconstruct().square().sum()
        gradients = torch.autograd.grad(loss, inputs, create_graph=create_graph)
        if create_graph:
            gradients = torch.autograd.grad(sum(x.square().sum() for x in gradients), inputs)
        results[solution.backend] = solution.codes, *gradients
    for found, expected in zip(results["kernel"], results["fft"], strict=True):
        assert (found - expected).norm() < 2e-4 * expected.norm()


@pytest.mark.parametrize(
    ("batch", "options", "expected"),
    [(16, {}, "kernel"), (2, {}, "conv"), (16, {"stride": 2}, "conv"), (16, {"groups": 2}, "conv")],
)
def test_auto_takes_matrices_for_a_batch_of_plain_convolutions(batch, options, expected):
    layer = MaskedCSC(in_channels=48, out_channels=48, kernel_size=3, iterations=1, **options)
    assert layer.solve(torch.randn(batch, 48, 6, 6)).backend == expected


@pytest.mark.parametrize("rho", [None, 1e-3, 100.0])
@pytest.mark.parametrize("filters", [48, 70])
def test_many_channels_give_the_codes_of_float64(filters, rho):
    torch.manual_seed(0)
    dictionary, images = torch.randn(filters, 53, 3, 3) / 20, torch.randn(16, 53, 6, 5)
    layer = MaskedCSC(dictionary, 0.1, rho=rho, iterations=5)
    found = layer.solve(images)
    expected = layer.double().solve(images.double())
    assert found.backend == "kernel" != expected.backend
    assert (found.codes - expected.codes).norm() <= 1e-4 * expected.codes.norm()


def test_matrices_that_rounding_has_left_indefinite_give_finite_codes():
    layer = MaskedCSC(400 * torch.randn(48, 90, 3, 3), 1e-6, rho=1.0, iterations=10)
    solution = layer.solve(torch.randn(16, 90, 6, 6))
    assert solution.backend == "kernel"
    assert solution.codes.isfinite().all()
