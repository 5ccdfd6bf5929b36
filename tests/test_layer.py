"""What the layer computes, and what it refuses."""

import pickle

import numpy as np
import pytest
import scipy.ndimage
import torch

from tests.oracles import filters, holes, randn
from torchcsc import MaskedCSC


def test_components_are_the_codes_convolved_with_their_filters():
    scales = [filters(2, 2, 3, 4), filters(1, 2, 6, 5, seed=5)]
    layer, signal = MaskedCSC(scales, iterations=10), randn(2, 2, 9, 12)
    solution = layer.solve(signal)
    components = solution.components()
    for index, kernel in enumerate([*scales[0], *scales[1]]):
        expected = scipy.ndimage.convolve(solution.codes[1, index], kernel[1], mode="wrap")
        torch.testing.assert_close(components[1, index, 1], solution.crop(torch.tensor(expected)))
    torch.testing.assert_close(components.sum(1), solution.reconstruct())
    assert torch.equal(layer(signal), solution.crop(solution.codes))


@pytest.mark.parametrize("kernel", [(5, 5), (4, 6)])
def test_a_code_lies_at_the_origin_of_its_filter(kernel):
    dictionary, impulse = filters(1, 1, *kernel), np.zeros((15, 16))
    impulse[6, 9] = 1
    signal = torch.tensor(scipy.ndimage.convolve(impulse, dictionary[0, 0], mode="constant"))
    codes = MaskedCSC(dictionary, 0.05, iterations=300)(signal[None])
    torch.testing.assert_close(codes[0], 0.95 * torch.tensor(impulse), atol=1e-4, rtol=0)


@pytest.mark.parametrize("options", [{}, {"init": "zero_pad"}, {"method": "ams"}])
def test_values_under_a_zero_of_the_mask_never_matter(options):
    layer = MaskedCSC(filters(3, 1, 3, 3), iterations=5, learn=["dictionary"], **options)
    signal, mask = randn(2, 1, 8, 8), holes(2, 1, 8, 8).bool()
    spoiled = signal.masked_fill(~mask, torch.nan).requires_grad_()
    codes = layer(spoiled, mask)
    assert torch.equal(codes, layer(signal, mask))
    codes.sum().backward()
    assert layer.dictionary.grad.isfinite().all()
    assert (spoiled.grad[~mask] == 0).all()


@pytest.mark.parametrize("on_grid", [False, True])
def test_alpha_may_vary_over_the_maps(on_grid):
    alpha = torch.ones(1, 1, 1, 14 if on_grid else 10)
    alpha[..., alpha.shape[-1] // 2 :] = 1e3
    codes = MaskedCSC(filters(3, 1, 3, 3).float(), 0.1, alpha, rho=1.0, padding=2)(
        torch.randn(1, 8, 10)
    )
    assert codes[..., :5].any()
    assert not codes[..., 5:].any()


@pytest.mark.parametrize(
    ("signal", "mask", "lam"),
    [(0.0, 1.0, 0.05), (1.0, 0.0, 0.05), (1.0, 1.0, 0.0), (0.0, 1.0, 0.0), (1e-3, 1.0, 1e6)],
)
def test_degenerate_problems_have_finite_codes_and_gradients(signal, mask, lam):
    dictionary = filters(3, 1, 3, 3).float()
    dictionary[0] = 0
    layer = MaskedCSC(dictionary, lam, iterations=10, learn=["dictionary", "lam", "alpha", "rho"])
    image = torch.full((1, 1, 6, 6), signal, requires_grad=True)
    codes = layer(image, torch.full_like(image, mask))
    codes.sum().backward()
    assert all(
        x.isfinite().all() for x in (codes, image.grad, *(p.grad for p in layer.parameters()))
    )


D = torch.ones(2, 1, 3, 3)
S = torch.ones(1, 1, 6, 6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dictionary": torch.ones(3, 3)}, r"dictionary must have shape.*\(3, 3\)"),
        ({"dictionary": D.long()}, "dictionary.*floating-point.*int64"),
        ({"dictionary": D * torch.nan}, "dictionary must be finite"),
        ({"dictionary": [D, torch.ones(1, 2, 3, 3)]}, "scales of dictionary must agree"),
        ({"dictionary": "paper"}, "dictionary must be a tensor.*'paper'"),
        ({"dictionary": None, "in_channels": 3}, "all of in_channels"),
        ({"kernel_size": 3}, "not both"),
        ({"lam": -1}, "lam must be non-negative, got -1"),
        ({"lam": float("nan")}, "lam must be finite"),
        ({"lam": [1, 2]}, "lam must be one number"),
        ({"lam": "much"}, "lam must be a number, a tensor or 'auto', got 'much'"),
        ({"learn": True}, r"learn must name what is learned, such as learn=\('dictionary'"),
        ({"alpha": [1, 1, 1]}, r"alpha must have shape \(2,\).*\(3,\)"),
        ({"alpha": [1, -2]}, "alpha must be non-negative, got -2"),
        ({"rho": 0}, "rho must be positive, got 0"),
        ({"iterations": 0}, "iterations must be at least 1, got 0"),
        ({"iterations": 2.5}, "iterations must be an integer, got 2.5"),
        ({"tol": -1}, "tol must be finite and above 0, got -1"),
        ({"relaxation": 2}, "relaxation must be between 0 and 2, got 2"),
        ({"padding": -1}, "padding must be at least 0, got -1"),
        ({"padding": "same"}, "padding must be 'auto' or an integer, got 'same'"),
        ({"init": "reflect"}, "init must be one of .*'symmetric', got 'reflect'"),
        ({"method": "ista"}, "method must be one of 'md'.*got 'ista'"),
        ({"backward": "full"}, "backward must be one of .*got 'full'"),
        ({"backend": "cuda"}, "backend must be one of .*got 'cuda'"),
        ({"learn": ["filters"]}, "learn must be one of .*got 'filters'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        MaskedCSC(**{"dictionary": D} | arguments)


@pytest.mark.parametrize(
    ("options", "call", "message"),
    [
        ({}, (S[0, 0],), r"signal must have 4 dimensions.*\(6, 6\)"),
        ({}, (S[..., :0],), "at least one sample"),
        ({}, (S.numpy(),), "signal must be a torch.Tensor, got ndarray"),
        ({}, (S.expand(1, 3, 6, 6),), "signal has 3 channels but the dictionary has 1"),
        ({}, (S.byte(),), "signal.*floating-point.*uint8"),
        ({}, (S.double(),), "signal has dtype torch.float64 but the dictionary has torch.float32"),
        ({}, (S.to("meta"),), "signal is on device meta"),
        ({}, (S / 0,), "signal must be finite, got 36 NaN or infinite"),
        ({}, (S, -S), "mask must be non-negative, got -1"),
        ({}, (S, S * torch.nan), "mask must be finite"),
        ({}, (S, torch.ones(5, 6)), r"mask has shape \(5, 6\).*\(1, 1, 6, 6\)"),
        ({}, (S, None, S), "warm_start has 1 maps of size .*; expected 2"),
        ({}, (S, None, [S]), "warm_start must be a Solution or a tensor of codes, got list"),
        ({}, (S, None, MaskedCSC(D, padding=9).solve(S)), "warm_start has .*24, 24.*expected"),
        ({"method": "ams"}, (S, S / 2), "binary mask"),
        ({"method": "unmasked"}, (S, S), "takes no mask"),
        ({"alpha": torch.ones(1, 2, 4, 4)}, (S,), r"alpha has shape \(1, 2, 4, 4\)"),
        ({"init": lambda *_: S}, (S,), "init must return a tensor of shape"),
        ({"backend": "kernel", "dtype": torch.float64}, (S.double(),), "needs float32"),
        ({"backend": "kernel", "learn": ["lam"]}, (S,), "does not cover filters"),
    ],
)
def test_bad_calls(options, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        MaskedCSC(D, **options).solve(*call)


def test_a_solve_that_cannot_fit_is_refused_before_it_starts():
    layer = MaskedCSC(torch.ones(100_000, 1, 2, 2))
    with pytest.raises(MemoryError, match=r"needs about \d+\.\d GB.*smaller"):
        layer(torch.zeros(1, 1, 2000, 2000))


def test_large_codes_are_ordinary_tensors_with_the_values_of_small_ones():
    layer, signal = (
        MaskedCSC(filters(64, 1, 3, 3).float(), 0.5, iterations=3),
        torch.randn(9, 1, 124, 124),
    )
    codes = layer.solve(signal).codes
    assert codes.nbytes > 2**25  # where they begin to be mapped lazily
    torch.testing.assert_close(pickle.loads(pickle.dumps(codes))[8], layer.solve(signal[8]).codes)
