"""The photograph model's compiled parts, against torch in float64."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.kernel.reference import check_coder
from torchcsc import Deblur, motion_psf
from torchcsc.kernel import abi, build, network, unavailable
from torchcsc.psf.blind.deconvolution import strong_edges

pytestmark = pytest.mark.skipif(unavailable() is not None, reason=f"no kernel: {unavailable()}")


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.tuples(st.integers(1, 3), st.sampled_from([16, 48]), st.integers(1, 50), st.integers(1, 50)),
    st.booleans(),
    st.booleans(),
)
def test_the_convolution_at_any_size(shape, rectify, adds):
    torch.manual_seed(0)
    maps, added = torch.randn(2, *shape)
    weight, bias = torch.randn(shape[1], shape[1], 3, 3) / 20, torch.randn(shape[1])
    expected = torch.conv2d(maps.double(), weight.double(), bias.double(), padding=1)
    expected = (expected.relu() if rectify else expected) + adds * added
    found = network.convolve(maps, weight, bias, rectify, added if adds else None)
    torch.testing.assert_close(found.double(), expected, atol=5e-5, rtol=0)


@pytest.mark.parametrize("width", [16, 32, 40])
@pytest.mark.parametrize("clamped", [False, True])
def test_a_stage_at_widths_that_the_kernel_takes_wholly_or_in_part(width, clamped):
    check_coder(width, clamped)


@pytest.mark.parametrize("channels", [1, 3])
def test_inference_uses_the_kernel_and_agrees_with_the_path_for_gradients(channels, monkeypatch):
    torch.manual_seed(0)
    image = torch.rand(2, channels, 12, 12).kron(torch.ones(7, 6)) + torch.randn(84, 72) / 50
    deblur, calls, call = Deblur(motion_psf(7, 20), 0.02), [], abi.call
    monkeypatch.setattr(abi, "call", lambda *given: (calls.append(given[1]), call(*given)))
    recorded = deblur(image.clone().requires_grad_())
    assert not calls
    torch.testing.assert_close(deblur(image), recorded, atol=2e-4, rtol=0)
    assert len(set(calls)) == 3


def test_without_a_compiler_the_result_is_the_same_and_the_user_is_told(monkeypatch):
    torch.manual_seed(0)
    image, deblur, said = torch.rand(1, 3, 80, 80), Deblur(motion_psf(7, 20)), set()
    expected = deblur(image)
    monkeypatch.setattr(build, "_outcome", "no C++ compiler found")
    monkeypatch.setattr(build, "report", said.add)
    torch.testing.assert_close(deblur(image), expected, atol=2e-4, rtol=0)
    assert said == {"no C++ compiler found"}


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.integers(1, 3), st.integers(1, 200), st.integers(1, 70), st.sampled_from([0, 8.5, 99]))
def test_strong_edges_are_those_of_torch(count, height, width, limit):
    torch.manual_seed(0)
    grey = torch.randint(6, (count, 1, height, width))  # Whole numbers leave no doubt at the limit.
    expected = strong_edges(grey.double(), limit)
    assert torch.equal(network.strong_edges(grey.float(), limit).double(), expected)
