"""The unrolled network against the layer that it unrolls."""

import pickle

import pytest
import torch
from torch.autograd import gradcheck

from tests.oracles import filters, holes, randn
from torchcsc import MaskedCSC, UnrolledCSC


@pytest.mark.parametrize(
    ("kernels", "channels", "options"),
    [
        ([(3, 4), (7, 7)], 1, {}),
        ([(5,)], 2, {"dictionary_mode": "shared"}),
        ([(2, 3, 3)], 1, {"dictionary_mode": "per_stage"}),
        ([(3, 4), (5, 2)], 1, {"reweighting": 4}),
        ([(5, 5)], 3, {"reweighting": 4, "dictionary_mode": "per_stage"}),
    ],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("recording", [False, True])
def test_untrained_it_equals_the_layer(kernels, channels, options, dtype, recording):
    scales = [filters(2, channels, *kernel, dtype=dtype) for kernel in kernels]
    size = (11, 8, 5)[: len(kernels[0])]
    signal, mask = randn(2, channels, *size, dtype=dtype), holes(2, 1, *size)
    psf, alpha = torch.rand(2, *[2] * len(size)), torch.arange(2.0 * len(scales))
    expected = MaskedCSC(scales, 0.1, alpha, 0.7, 6).solve(signal, mask, psf=psf)
    with torch.set_grad_enabled(recording):
        actual = UnrolledCSC(scales, 0.1, alpha, 0.7, 6, **options).solve(signal, mask, psf=psf)
    tolerance = {"atol": 1e-10 if dtype == torch.float64 else 1e-4, "rtol": 1e-5}
    torch.testing.assert_close(actual.codes, expected.codes, **tolerance)
    torch.testing.assert_close(actual.reconstruct(), expected.reconstruct(), **tolerance)
    torch.testing.assert_close(actual.objective, expected.objective, **tolerance)


def perturbed():
    options = {"dictionary_mode": "per_stage", "reweighting": 3, "restart": True}
    network = UnrolledCSC(filters(4, 1, 3, 3), 0.2, [0, 1, 1, 1], 1, 3, "predict", **options)
    for parameter in network.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
    return network


def test_the_image_is_a_sum_of_filters_weighted_by_sparse_codes():
    solution = perturbed().solve(randn(1, 1, 9, 12), noise=0.02)
    torch.testing.assert_close(solution.components().sum(1), solution.reconstruct())
    assert 0.2 < (solution.codes[:, 1:] == 0).double().mean() < 1


@pytest.mark.slow
def test_gradients_match_finite_differences():
    network = perturbed()
    names, parameters = zip(*network.named_parameters(), strict=True)

    def run(signal, psf, noise, *values):
        state = dict(zip(names, values, strict=True))
        return torch.func.functional_call(network, state, signal, {"psf": psf, "noise": noise})

    inputs = [randn(2, 1, 6, 5), 0.2 + 0.05 * randn(2, 2), torch.tensor([0.02, 0.05]).double()]
    assert gradcheck(run, [x.requires_grad_() for x in (*inputs, *parameters)], fast_mode=True)


def test_more_noise_gives_sparser_codes_sample_by_sample():
    network, signal = UnrolledCSC(filters(4, 1, 3, 3)), randn(1, 1, 12, 12).expand(2, -1, -1, -1)
    codes = network(signal, noise=torch.tensor([0.01, 0.1]))
    assert codes[1].count_nonzero() < 0.7 * codes[0].count_nonzero()
    torch.testing.assert_close(codes[1], network(signal[1], noise=0.1))


def test_pickling_and_empty_batches():
    network, signal = perturbed(), randn(1, 1, 9, 12)
    assert torch.equal(pickle.loads(pickle.dumps(network))(signal), network(signal))
    assert network(signal[:0]).shape == (0, 4, 9, 12)


@pytest.mark.parametrize(
    ("options", "call", "message"),
    [
        ({"stages": 0}, {}, "stages must be at least 1, got 0"),
        ({"rho": 0}, {}, "rho must be positive"),
        ({"alpha": [1]}, {}, r"alpha must have one weight per filter, shape \(2,\)"),
        ({"dictionary_mode": "own"}, {}, "dictionary_mode must be one of"),
        ({"reweighting": 2, "padding": 1}, {}, "even grid"),
        ({}, {"noise": -1}, "noise must be non-negative"),
        ({}, {"noise": [1, 1, 1]}, "noise is given for 3 samples"),
    ],
)
def test_bad_input(options, call, message):
    with pytest.raises(ValueError, match=message):
        UnrolledCSC(filters(2, 1, 3, 3), **options)(randn(1, 1, 7, 7), **call)
