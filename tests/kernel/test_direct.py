"""The direct step for 3×3 filters, against convolutions in float64."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional

from tests.kernel.reference import assert_near
from torchcsc import MaskedCSC
from torchcsc.kernel import unavailable
from torchcsc.kernel.direct import direct_step

pytestmark = pytest.mark.skipif(unavailable() is not None, reason=f"no kernel: {unavailable()}")


def correlate(image, weights):
    return torch.conv2d(functional.pad(image, (1, 1, 1, 1), mode="circular"), weights)


def plain_step(weights, anchor, pull, gain, threshold, relaxation, nonnegative):
    target = anchor + gain[..., None, None] * correlate(pull, weights)
    codes = (target - threshold[..., None, None]).relu()
    codes = codes if nonnegative else codes - (-target - threshold[..., None, None]).relu()
    synthesis = correlate(codes, weights.transpose(0, 1).flip(2, 3))
    change = (codes - anchor).square().sum((2, 3))
    return codes, torch.lerp(anchor, codes, relaxation), synthesis, change


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    st.tuples(st.integers(1, 8), st.integers(1, 4)),
    st.tuples(st.integers(1, 40), st.integers(1, 40)),
    st.sampled_from([0, 1]),
    st.tuples(st.sampled_from([1, 1.8]), st.booleans()),
    st.sets(st.integers(0, 2), min_size=1),
    st.booleans(),
)
def test_a_step_and_its_gradients(sizes, grid, level, options, used, create_graph):
    torch.manual_seed(0)
    gain, threshold = 0.5 + torch.rand(2, 3, sizes[0])
    anchor, pull = (torch.randn(3, count, *grid) for count in sizes)
    inputs = [torch.randn(*sizes, 3, 3) / 4, anchor, pull, gain, level * threshold]
    inputs = [x.requires_grad_() for x in inputs]
    found = direct_step(*inputs, *options)
    expected = plain_step(*(x.double() for x in inputs), *options)
    probes = [torch.randn_like(x) for x in found]

    def gradients(results):
        loss = sum((results[n] * probes[n]).sum() for n in used)
        return torch.autograd.grad(loss, inputs, create_graph=create_graph)

    for ours, theirs in zip(
        (*found, *gradients(found)), (*expected, *gradients(expected)), strict=True
    ):
        assert_near(ours, theirs.double())


@pytest.mark.parametrize("backward", ["unroll", "checkpoint"])
def test_a_first_layer_trains_in_the_kernel_as_it_does_by_ffts(backward):
    torch.manual_seed(0)
    filters, images, results = torch.randn(8, 3, 3, 3) / 5, torch.randn(2, 3, 30, 28), {}
    for backend in ("auto", "fft"):
        options = {"backend": backend, "backward": backward, "learn": ("dictionary", "lam")}
        layer = MaskedCSC(filters.clone(), 0.3, iterations=4, **options)
        solution = layer.solve(images)
        loss = solution.codes.square().sum() + solution.reconstruct().square().sum()
        results[solution.backend] = solution.codes, *torch.autograd.grad(loss, layer.parameters())
    torch.testing.assert_close(results["kernel"], results["fft"], atol=1e-3, rtol=1e-3)
