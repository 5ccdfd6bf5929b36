"""The three backward modes, against finite differences and one another."""

import warnings

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from tests.oracles import filters, holes, randn
from torchcsc import ConvergenceWarning, MaskedCSC, soft_threshold
from torchcsc.backends import fourier
from torchcsc.dictionary import gaussian_filter


def leaves(channels=1, kernel=(3, 2), size=(5, 4)):
    values = {
        "signal": randn(2, channels, *size),
        "dictionary": filters(3, channels, *kernel),
        "lam": torch.tensor(0.2),
        "alpha": torch.tensor([0.5, 1.0, 1.5]),
        "rho": torch.tensor(0.8),
        "mask": 0.5 + randn(2, 1, *size, seed=3).abs(),
        "psf": 0.2 + 0.1 * randn(*[2] * len(size), seed=4),
    }
    return [value.double().requires_grad_() for value in values.values()]


def outputs(signal, dictionary, lam, alpha, rho, mask, psf, automatic=False, **options):
    layer = MaskedCSC(dictionary, lam, alpha, None if automatic else rho, **options)
    mask = mask if options.get("method", "md") == "md" else None
    solution = layer.solve(signal, mask, psf=psf)
    return solution.codes, solution.reconstruct(), solution.objective


def gradients(inputs, **options):
    codes, reconstruction, _ = outputs(*inputs, **options)
    loss = (codes * randn(*codes.shape, seed=7)).sum() + reconstruction.square().sum()
    return torch.autograd.grad(loss, inputs, materialize_grads=True)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ({}, {"padding": 1}),
        ({"size": (4, 5)}, {"padding": 1, "automatic": True}),
        ({"channels": 2}, {"nonnegative": True, "relaxation": 1.5}),
        ({"channels": 5}, {"automatic": True}),
        ({"channels": 5}, {"backend": "fft", "padding": 1}),
        ({}, {"method": "ams", "automatic": True}),
        ({}, {"method": "unmasked"}),
        ({"kernel": (4,), "size": (9,)}, {"backward": "checkpoint", "automatic": True}),
        ({"kernel": (2, 2, 2), "size": (3, 2, 3)}, {"padding": 1}),
    ],
)
def test_unrolled_gradients_match_finite_differences(shape, options, monkeypatch):
    monkeypatch.setattr(fourier, "CHUNK_BYTES", 2000)  # several chunks of filters
    assert gradcheck(
        lambda *x: outputs(*x, iterations=5, **options), leaves(**shape), fast_mode=True
    )


def test_second_derivatives():
    assert gradgradcheck(lambda *x: outputs(*x, iterations=3, padding=1), leaves(), fast_mode=True)


def test_gradient_of_the_signal_alone_with_holes_and_an_unpenalised_filter():
    layer = MaskedCSC(filters(3, 1, 3, 3), 0.2, [0, 1, 1], iterations=5)
    signal = randn(1, 1, 6, 5).requires_grad_()
    assert gradcheck(lambda x: layer(x, holes(1, 1, 6, 5)), signal, fast_mode=True)


def test_soft_threshold_gradients():
    x, threshold = randn(4, 5).requires_grad_(), randn(5, seed=1).abs().requires_grad_()
    assert gradcheck(soft_threshold, (x, threshold))
    zero = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    assert gradcheck(lambda x: soft_threshold(x, 0.0), zero)


@pytest.mark.parametrize("tol", [None, 2e-2])
def test_checkpointing_gives_the_same_gradients(tol):
    expected = gradients(leaves(), iterations=23, tol=tol)
    actual = gradients(leaves(), iterations=23, tol=tol, backward="checkpoint")
    torch.testing.assert_close(actual, expected, atol=1e-12, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"automatic": True}, {"method": "ams"}])
def test_implicit_gradients_match_unrolled_ones_at_convergence(options):
    inputs = leaves(kernel=(4,), size=(12,))
    inputs[5].data[:] = 1 + inputs[5].data / 10  # a mask and a PSF that keep it well conditioned
    inputs[6].data[:] = torch.tensor([0.9, 0.2])
    expected = gradients(inputs, iterations=900, **options)
    with warnings.catch_warnings(action="error", category=ConvergenceWarning):
        actual = gradients(inputs, iterations=900, backward="implicit", **options)
    for a, b in zip(actual, expected, strict=True):
        assert (a - b).norm() <= 1e-3 * b.norm() + 1e-5


def test_implicit_gradients_in_float32_after_the_kernel():
    def gradient(dtype):
        dictionary = filters(3, 1, 4, 4).to(dtype)
        layer = MaskedCSC(
            dictionary, 0.8, iterations=400, learn=["dictionary"], backward="implicit"
        )
        layer.solve(randn(1, 1, 14, 14).to(dtype)).reconstruct().square().sum().backward()
        return layer.dictionary.grad.double()

    torch.testing.assert_close(
        gradient(torch.float32), gradient(torch.float64), atol=1e-2, rtol=1e-2
    )


def test_implicit_gradients_stay_finite_where_the_solution_is_not_unique_and_warn():
    scales = [gaussian_filter(9, 2), filters(2, 1, 3, 3).float()]
    layer = MaskedCSC(
        scales, 0.1, [0, 1, 1], learn=["dictionary", "lam", "alpha"], backward="implicit"
    )
    with pytest.warns(ConvergenceWarning, match="100 iterations"):
        layer(torch.rand(1, 1, 12, 12)).square().sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in layer.parameters())


def stored_maps(iterations, **options):
    """What autograd holds after the forward pass, in units of the codes' size."""
    storages = {}

    def pack(tensor):
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    layer = MaskedCSC(filters(64, 1, 3, 3), iterations=iterations, **options)
    with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
        codes = layer.solve(randn(2, 1, 12, 12).requires_grad_()).codes
    return sum(storages.values()) / codes.nbytes


def test_what_is_kept_for_each_further_iteration():
    def growth(**options):
        return (stored_maps(30, **options) - stored_maps(10, **options)) / 20

    assert 1 <= growth(learn=["dictionary"]) < 1.1
    assert growth() < 0.25
    assert growth(learn=["dictionary"], backward="implicit") == 0
