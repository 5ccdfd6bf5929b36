"""Stride, dilation and groups, with both solvers, against ``conv_transpose`` as a dense matrix."""

import math

import pytest
import scipy.signal
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd import gradcheck, gradgradcheck
from torch.nn import functional

from tests.oracles import filters, holes, randn
from torchcsc import MaskedCSC

pytestmark = pytest.mark.filterwarnings("ignore::torchcsc.ConvergenceWarning")


def synthesis(codes, dictionary, size, margin, stride, dilation, groups, psf=None):
    """The signal from codes that begin ``margin`` places before it, with no wrap-around."""
    transposed = getattr(functional, f"conv_transpose{len(size)}d")
    full = transposed(codes, dictionary, stride=stride, dilation=dilation, groups=groups)
    if psf is not None:
        full = torch.from_numpy(scipy.signal.convolve(full, psf[None, None], mode="same"))
    for axis, (n, k, s, d) in enumerate(zip(size, dictionary.shape[2:], stride, dilation)):  # noqa: B905
        full = full.narrow(axis + 2, margin * s + k // 2 * d, n)
    return full


def dense_optimum(dictionary, signal, mask, lam, **geometry):
    """The least objective, with a bound from the dual that proves it."""
    size, margin = (
        signal.shape[2:],
        2 + max(geometry["dilation"]) * (max(dictionary.shape[2:]) // 2),
    )
    shape = [len(dictionary)] + [n + 2 * margin for n in size]
    if len(size) == 3:
        margin, shape = 2, [len(dictionary)] + [n + 3 for n in size]
    impulses = torch.eye(math.prod(shape), dtype=torch.float64).view(-1, *shape)
    matrix = (mask * synthesis(impulses, dictionary, size, margin, **geometry)).flatten(1).T
    matrix, target = matrix[:, matrix.abs().sum(0) > 1e-12], (mask * signal).flatten()
    inverse = torch.linalg.inv(matrix.T @ matrix + torch.eye(matrix.shape[1]))
    x = dual = torch.zeros(matrix.shape[1], dtype=torch.float64)
    for _ in range(2500):
        point = inverse @ (matrix.T @ target + x - dual) + dual
        x = functional.softshrink(point, lam)
        dual = point - x
    error = target - matrix @ x
    value = error.square().sum() / 2 + lam * x.abs().sum()
    feasible = error * min(1, lam / (matrix.T @ error).abs().max())
    assert value - (feasible @ target - feasible.square().sum() / 2) < 1e-4 * value
    return value.item()


CASES = [
    ((4, 1, 5), (13,), (2,), (1,), 1),
    ((4, 1, 2), (11,), (3,), (3,), 2),
    ((3, 2, 3, 3), (5, 6), (2, 2), (1, 1), 1),
    ((4, 1, 3, 2), (5, 5), (1, 2), (2, 1), 2),
    ((6, 3, 1, 1), (5, 4), (2, 2), (1, 1), 2),
    ((2, 1, 2, 3, 2), (3, 4, 3), (2, 1, 2), (1, 1, 1), 1),
]


@pytest.mark.parametrize("blurred", [False, True])
@pytest.mark.parametrize(("shape", "size", "stride", "dilation", "groups"), CASES)
def test_every_method_reaches_the_dense_optimum(shape, size, stride, dilation, groups, blurred):
    dictionary, signal = filters(*shape), randn(1, shape[1] * groups, *size)
    geometry = {"stride": stride, "dilation": dilation, "groups": groups}
    mask, psf = holes(*signal.shape), None
    if blurred:
        psf = torch.tensor([0.1, 0.7, 0.2], dtype=torch.float64).view(*[1] * (len(size) - 1), 3)
    expected = dense_optimum(dictionary, signal, mask, 0.3, psf=psf, **geometry)
    for method, backend in [("md", "conv"), ("ams", "fft"), ("fista", "auto"), ("fista", "fft")]:
        options = {"iterations": 1500, "tol": 1e-5, "method": method, "backend": backend}
        solution = MaskedCSC(dictionary, 0.3, **options, **geometry).solve(signal, mask, psf=psf)
        assert solution.objective.item() == pytest.approx(expected, rel=3e-4)
        torch.testing.assert_close(solution.components().sum(1), solution.reconstruct())


@settings(max_examples=40)
@given(
    st.lists(st.tuples(*(st.integers(1, n) for n in (9, 4, 3, 3))), min_size=1, max_size=3),
    st.integers(1, 2),
    st.sampled_from(["auto", 4]),
    st.sampled_from(["md", "fista"]),
)
def test_back_ends_agree_and_codes_have_one_place_for_each_stride(axes, groups, padding, method):
    size, kernel, stride, dilation = zip(*axes, strict=True)
    dictionary, signal = filters(4, 1, *kernel), randn(2, groups, *size)
    options = {"stride": stride, "dilation": dilation, "groups": groups, "method": method}
    options |= {"iterations": 3, "padding": 6 if padding == 4 else padding, "rho": 9.0}
    conv, fft = (MaskedCSC(dictionary, backend=b, **options)(signal) for b in ("conv", "fft"))
    assert conv.shape == (2, 4, *(math.ceil(n / s) for n, s in zip(size, stride, strict=True)))
    torch.testing.assert_close(conv, fft)


@pytest.mark.parametrize("method", ["md", "fista"])
def test_a_code_lies_where_conv_transpose_puts_it(method):
    dictionary, codes = filters(2, 2, 3, 3), torch.zeros(1, 2, 5, 4, dtype=torch.float64)
    codes[0, 1, 2, 1] = 1
    signal = functional.conv_transpose2d(codes, dictionary, None, 2, 2, dilation=2)
    layer = MaskedCSC(dictionary, 0.05, iterations=300, method=method, stride=2, dilation=2)
    torch.testing.assert_close(layer(signal), 0.95 * codes, atol=1e-4, rtol=0)


def test_the_kernel_takes_a_stride():
    dictionary, signal = filters(8, 1, 9, 9).float(), randn(1, 1, 60, 61).float()
    kernel, fft = (
        MaskedCSC(dictionary, 0.5, iterations=5, stride=2, backend=b)(signal)
        for b in ("kernel", "fft")
    )
    torch.testing.assert_close(kernel, fft, atol=1e-4, rtol=0)


def loss(signal, dictionary, lam, mask, **options):
    solution = MaskedCSC(dictionary, lam, stride=2, groups=2, **options).solve(signal, mask)
    codes = solution.crop(solution.codes)
    return (codes * randn(*codes.shape, seed=7)).sum() + solution.reconstruct().square().sum()


def leaves():
    values = randn(2, 2, 5, 4), filters(4, 1, 3, 3), torch.tensor(0.3), 1 + holes(2, 1, 5, 4) / 4
    return [value.double().requires_grad_() for value in values]


@pytest.mark.parametrize("backward", ["unroll", "checkpoint"])
@pytest.mark.parametrize("method", ["md", "fista"])
def test_first_and_second_derivatives_match_finite_differences(method, backward):
    def run(*inputs):
        return loss(*inputs, iterations=4, method=method, backward=backward)

    assert gradcheck(run, leaves(), fast_mode=True)
    assert gradgradcheck(run, leaves(), fast_mode=True)


@pytest.mark.parametrize("method", ["md", "fista"])
def test_implicit_gradients_are_those_of_the_converged_solve(method):
    inputs = leaves()
    expected = torch.autograd.grad(loss(*inputs, iterations=500), inputs)
    implicit = loss(*inputs, iterations=500, method=method, backward="implicit")
    torch.testing.assert_close(
        torch.autograd.grad(implicit, inputs), expected, atol=5e-3, rtol=5e-3
    )


@pytest.mark.parametrize("scale", [1e-3, 1.0, 300.0])
@pytest.mark.parametrize("kind", ["random", "smooth", "alternating"])
def test_the_automatic_step_is_safe_and_not_timid(kind, scale):
    dictionary = filters(12, 6, 3, 3)
    if kind != "random":
        wave = torch.tensor([1.0, 1 if kind == "smooth" else -1, 1])
        dictionary = dictionary / 5 + torch.outer(wave, wave) * randn(12, 6, 1, 1) / 5
    spectra = torch.fft.fft2(scale * dictionary, (32, 32)).permute(2, 3, 0, 1)
    largest = torch.linalg.matrix_norm(spectra, 2).max().square()
    signal = randn(1, 6, 20, 20)
    first = MaskedCSC(scale * dictionary, 0.0, iterations=1, method="fista")(signal, 3)
    step = first / functional.conv2d(9 * signal, scale * dictionary, padding=1)
    assert 0.85 < step.median() * 9 * largest < 1.1


@pytest.mark.slow
@settings(max_examples=40)
@given(
    st.sampled_from([1, 2, 5]),
    st.integers(1, 3),
    st.sampled_from([(3, 3), (8, 7), (4,)]),
    st.integers(1, 2),
    st.sampled_from(["conv", "fft"]),
    st.booleans(),
)
def test_groups_equal_a_dictionary_that_is_zero_between_them(
    channels, count, kernel, stride, backend, blurred
):
    dictionary = filters(3 * count, channels, *kernel).requires_grad_()
    signal = randn(2, 3 * channels, *[6] * len(kernel)).requires_grad_()
    dense = dictionary.new_zeros(3 * count, 3 * channels, *kernel)
    for group, block in enumerate(dictionary.chunk(3)):
        dense[group * count : (group + 1) * count, group * channels : (group + 1) * channels] = (
            block
        )
    psf = 1 + randn(*[3] * len(kernel)) / 4 if blurred else None
    results = []
    for atoms, groups in ((dictionary, 3), (dense, 1)):
        options = {"iterations": 3, "padding": 6, "stride": stride, "backend": backend}
        layer = MaskedCSC(atoms, 0.1, groups=groups, **options)
        codes = layer.solve(signal, psf=psf).codes
        with torch.no_grad():
            again = layer.solve(signal, psf=psf).codes
        gradients = torch.autograd.grad(codes.square().sum(), (dictionary, signal))
        results.append((codes, again, layer.lam_max(signal), *gradients))
    torch.testing.assert_close(*results)


@pytest.mark.slow
def test_a_depthwise_layer_needs_no_matrix_of_all_channels():
    """Such matrices would take over a terabyte."""
    dictionary, signal = filters(1, 1, 3).repeat(100_000, 1, 1), randn(1, 100_000, 8)
    codes = MaskedCSC(dictionary, 0.1, rho=1.0, iterations=2, groups=100_000, padding=2)(signal)
    alone = MaskedCSC(dictionary[:1], 0.1, rho=1.0, iterations=2, padding=2)(signal[:, -1:])
    torch.testing.assert_close(codes[:, -1:], alone)
