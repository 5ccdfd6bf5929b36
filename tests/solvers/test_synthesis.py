"""The dictionary as an operator, edited codes, and codes as a warm start."""

import pytest
import torch

from tests.oracles import dense_dictionary, filters, holes, randn
from torchcsc import MaskedCSC, UnrolledCSC, gaussian_psf, load_model
from torchcsc.physics import Downsample, MaskedFourier

LAYERS = {
    "plain": (filters(3, 1, 4, 3), {}),
    "kernel": (filters(16, 1, 5, 5).float(), {"backend": "kernel"}),
    "scales": ([filters(1, 2, 9, 9), filters(2, 2, 3, 3)], {"backend": "fft"}),
    "unpadded": (filters(4, 2, 3, 3), {"method": "fista", "stride": 2}),
    "many channels": (filters(4, 6, 3, 3), {}),
    "geometry": (filters(4, 1, 3, 3), {"groups": 2, "dilation": 2, "stride": (1, 3)}),
    "signal": (filters(2, 1, 7), {"padding": 4}),
    "volume": (filters(2, 1, 3, 2, 3), {}),
    "complex": (filters(2, 1, 3, 3) + 1j * filters(2, 1, 3, 3, seed=7), {}),
}


def layer_and_signal(name):
    dictionary, options = LAYERS[name]
    layer = MaskedCSC(dictionary, 0.2, iterations=6, learn="dictionary", **options)
    _, channels, *kernel = layer.dictionary.shape
    size = (25, 24, 3)[: len(kernel)]
    return layer, randn(2, channels * layer.groups, *size).to(layer.dictionary.dtype)


@pytest.mark.parametrize("name", LAYERS)
def test_it_is_the_solvers_own_synthesis_and_has_an_adjoint(name):
    layer, signal = layer_and_signal(name)
    solution, operator = layer.solve(signal), layer.synthesis(signal.shape[2:])
    expected, codes = solution.reconstruct(), solution.codes
    for found in (operator.A(codes), solution.reconstruct(codes), solution.reconstruct()):
        torch.testing.assert_close(found, expected)
    torch.testing.assert_close(operator.A(codes[1]), expected[1])
    dense = torch.randn_like(codes)
    products = operator.A(dense).conj() * signal, dense.conj() * operator.A_adjoint(signal)
    torch.testing.assert_close(*(x.sum() for x in products), rtol=1e-4, atol=0)


@pytest.mark.parametrize("name", LAYERS)
def test_its_gradients_hold_at_zero_codes_too(name):
    """The map is linear in the codes and in the filters, so its gradients follow from it."""
    layer, signal = layer_and_signal(name)
    operator = layer.synthesis(signal.shape[2:])
    codes = layer.solve(signal).codes.detach().requires_grad_()
    product = (operator.A(codes).conj() * signal).real.sum()
    of_codes, of_filters = torch.autograd.grad(product, (codes, layer.dictionary))
    torch.testing.assert_close(of_codes, operator.A_adjoint(signal))
    torch.testing.assert_close((of_filters.conj() * layer.dictionary).real.sum(), product)


def test_it_equals_the_dense_matrix_and_follows_the_layers_filters():
    layer, codes = MaskedCSC(filters(3, 2, 3, 4), padding=2), randn(3, 9, 10)
    operator = layer.synthesis((5, 6))
    layer.dictionary.mul_(2)
    expected = (dense_dictionary(layer.dictionary, (9, 10)) @ codes.flatten()).view(2, 9, 10)
    torch.testing.assert_close(operator.A(codes), expected[:, 2:-2, 2:-2])


@pytest.mark.slow
def test_a_second_layer_codes_through_the_first():
    first, signal = MaskedCSC(filters(3, 1, 3)), randn(1, 1, 12)
    second = MaskedCSC(filters(4, 3, 3), 0.1, iterations=300, tol=1e-4)
    solution = second.solve(signal, operator=first.synthesis(12))
    misfit = (first.synthesis(12).A(solution.reconstruct()) - signal).square().sum() / 2
    torch.testing.assert_close(solution.objective[0], misfit + 0.1 * solution.codes.abs().sum())
    assert solution.gap < 1e-2 * solution.objective < 1e-2 * signal.square().sum() / 4


def test_cropped_codes_are_refused_with_the_reason():
    layer, signal = layer_and_signal("plain")
    for function in (layer.synthesis((25, 24)).A, layer.solve(signal).reconstruct):
        with pytest.raises(ValueError, match="lacks the codes beyond the frame"):
            function(layer(signal))


@pytest.mark.parametrize("edit", ["in place", "numpy", "assigned"])
@pytest.mark.parametrize("name", ["plain", "kernel", "unpadded", "complex"])
@torch.inference_mode()
def test_everything_follows_edited_codes(name, edit):
    layer, signal = layer_and_signal(name)
    solution = layer.solve(signal)
    kept = solution.components()[:, 1:].sum(1)
    assert solution.objective.isfinite().all()
    if edit == "assigned":
        solution.codes = solution.codes.index_fill(1, torch.tensor(0), 0)
    else:
        (solution.codes.numpy() if edit == "numpy" else solution.codes)[:, 0] = 0
    torch.testing.assert_close(solution.reconstruct(), kept)
    torch.testing.assert_close(solution.components().sum(1), kept)
    terms = (kept - signal).abs().square() / 2, 0.2 * solution.codes.abs()
    torch.testing.assert_close(solution.objective, sum(x.flatten(1).sum(1) for x in terms))
    starts = solution, solution.codes
    torch.testing.assert_close(*(layer.solve(signal, warm_start=x).codes for x in starts))


@pytest.mark.parametrize("name", ["unrolled", "photo-2", "ista"])
@torch.no_grad()
def test_a_networks_image_is_the_synthesis_of_its_codes(name):
    own = UnrolledCSC(
        filters(4, 1, 4, 4).float(), method="ista", stride=2, dictionary_mode="untied"
    )
    solution = (own if name == "ista" else load_model(name)).solve(
        torch.rand(1, 1, 20, 22), noise=0.02
    )
    image = solution.reconstruct()
    torch.testing.assert_close(solution.reconstruct(2 * solution.codes), 2 * image)


@pytest.mark.parametrize(
    ("method", "call"),
    [
        *((method, {"mask": holes(6, 6)}) for method in ("md", "ams", "fista")),
        ("unmasked", {}),
        ("md", {"psf": gaussian_psf(0.6)}),
        ("md", {"operator": Downsample(2, gaussian_psf(0.6))}),
        ("md", {"operator": MaskedFourier(holes(6))}),
    ],
)
def test_optimal_codes_as_a_warm_start_stay_optimal(method, call):
    signal = randn(2, 1, 6, 6) + (0j if isinstance(call.get("operator"), MaskedFourier) else 0)
    layer = MaskedCSC(filters(3, 1, 3, 3), 0.3, iterations=9000, tol=1e-8, method=method)
    codes = layer.solve(signal, **call).codes
    before, layer.iterations = codes.clone(), 3
    torch.testing.assert_close(
        layer.solve(signal, warm_start=codes, **call).codes, codes, atol=1e-5, rtol=0
    )
    assert codes.equal(before)


def test_the_layers_own_output_is_a_warm_start_too():
    layer, signal = MaskedCSC(filters(3, 1, 3, 3), 0.3, iterations=200), randn(1, 1, 20, 20)
    output, layer.iterations = layer(signal), 5
    assert layer.solve(signal, warm_start=output).objective < layer.solve(signal).objective
