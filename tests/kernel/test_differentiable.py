import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.kernel.reference import assert_near, random_scales
from torchcsc.kernel import DifferentiableFilters, unavailable

pytestmark = pytest.mark.skipif(unavailable() is not None, reason=f"no kernel: {unavailable()}")


def correlate(scale, signal):
    for axis, size in enumerate(scale.shape[2:], start=2):
        length = signal.shape[axis]
        signal = signal.index_select(axis, (torch.arange(length + size - 1) - size // 2) % length)
    return getattr(torch, f"conv{signal.ndim - 2}d")(signal, scale)


class Pair:
    """One loss through the kernel, and through float64 convolutions on the kernel's support."""

    def __init__(
        self, shapes, grid, channels, level, nonnegative, learn_filters=True, threshold_maps=False
    ):
        torch.manual_seed(0)
        scales = random_scales(shapes, channels)
        maps, image = ((2, n, *grid) for n in (sum(map(len, scales)), channels))
        anchor = torch.randn(maps) * (torch.rand(maps) < 0.1)
        gain, threshold = 0.8 + 0.4 * torch.rand(2, *maps[:2])
        threshold = 0.8 + 0.4 * torch.rand(maps) if threshold_maps else threshold
        self.operands = [anchor, torch.randn(image), gain, level * threshold, *scales]
        self.inputs = self.operands if learn_filters else self.operands[:4]
        for tensor in self.inputs:
            tensor.requires_grad_()
        self.probes = torch.randn(maps), torch.randn(image)
        filters = DifferentiableFilters(scales, grid)
        self.codes, synthesis, _ = filters.shrink(*self.operands[:4], nonnegative)
        self.loss = (self.codes.square() * self.probes[0]).sum() + (
            synthesis * self.probes[1]
        ).sum()

    def expected_loss(self):
        anchor, pull, gain, threshold, *scales = (x.double() for x in self.operands)
        per_map = (..., *[None] * (anchor.ndim - 2))

        def adjoint(signal):
            return torch.cat([correlate(scale, signal) for scale in scales], dim=1)

        sign = self.codes.detach().sign()
        threshold = threshold[per_map] if threshold.ndim == 2 else threshold
        codes = sign.abs() * (anchor + gain[per_map] * adjoint(pull) - sign * threshold)
        return (codes * (codes * self.probes[0] + adjoint(self.probes[1].double()))).sum()


@st.composite
def problems(draw):
    limits = [((4000,), (70,)), ((70, 70), (5, 19)), ((4, 9, 66), (3, 3, 3))]
    grid, kernel = draw(st.sampled_from(limits))
    scale = st.tuples(st.integers(1, 9), st.tuples(*(st.integers(1, k) for k in kernel)))
    return {
        "shapes": draw(st.lists(scale, min_size=1, max_size=2)),
        "grid": tuple(draw(st.integers(1, n) | st.just(n)) for n in grid),
        "channels": draw(st.integers(1, 2)),
        "level": draw(st.sampled_from([0, 1, 2.5])),
        "nonnegative": draw(st.booleans()),
        "learn_filters": draw(st.booleans()),
        "threshold_maps": draw(st.booleans()),
    }


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(problems(), st.booleans())
def test_gradients_match_autograd(problem, create_graph):
    pair = Pair(**problem)
    ours = torch.autograd.grad(pair.loss, pair.inputs, create_graph=create_graph)
    for actual, expected in zip(
        ours, torch.autograd.grad(pair.expected_loss(), pair.inputs), strict=True
    ):
        assert_near(actual, expected.double())


@pytest.mark.parametrize("learn_filters", [False, True])
def test_second_derivatives_match_autograd(learn_filters):
    pair = Pair([(2, (3, 4)), (1, (2, 5))], (9, 4), 2, 1, False, learn_filters)

    def second(loss):
        first = torch.autograd.grad(loss, pair.inputs, create_graph=True)
        return torch.autograd.grad(sum(x.square().sum() for x in first), pair.inputs)

    for actual, expected in zip(second(pair.loss), second(pair.expected_loss()), strict=True):
        assert_near(actual, expected.double())


def test_batched_gradients_match_single_ones():
    pair = Pair([(2, (3, 4))], (9, 8), 1, 1, False)
    single = torch.autograd.grad(pair.loss, pair.inputs, retain_graph=True)
    batched = torch.autograd.grad(
        pair.loss, pair.inputs, torch.tensor([1.0, 2.0]), is_grads_batched=True
    )
    for both, one in zip(batched, single, strict=True):
        assert_near(both[1], 2 * one.double())


def test_with_no_threshold_gradients_pass_through_zero():
    anchor, ones = torch.zeros(1, 1, 5, 5, requires_grad=True), torch.ones(1, 1)
    filters = DifferentiableFilters([torch.ones(1, 1, 2, 2)], (5, 5))
    filters.shrink(anchor, anchor.detach(), ones, 0 * ones, False)[1].sum().backward()
    assert (anchor.grad == 4).all()


def test_gradients_pass_through_zero_just_where_a_threshold_map_is_zero():
    anchor, threshold = torch.zeros(1, 1, 5, 5, requires_grad=True), torch.eye(5)[None, None]
    filters = DifferentiableFilters([torch.ones(1, 1, 2, 2)], (5, 5))
    filters.shrink(anchor, anchor.detach(), torch.ones(1, 1), threshold, False)[1].sum().backward()
    assert torch.equal(anchor.grad, 4 * (1 - threshold))
