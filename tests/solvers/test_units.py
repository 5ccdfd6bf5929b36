"""Results depend neither on the units, over the range of float32, nor on the back end."""

from types import SimpleNamespace

import pytest
import skimage.data
import torch

from tests.oracles import filters, holes, randn
from torchcsc import Deblur, MaskedCSC, estimate_noise, gaussian_psf

DICTIONARY, SIGNAL, KEPT = (
    filters(4, 1, 4, 4).float(),
    randn(2, 1, 12, 9).float(),
    holes(12, 9).float(),
)


@pytest.mark.parametrize("unit", [1e-24, 1e20])
@pytest.mark.parametrize("options", [{}, {"method": "ams"}, {"method": "fista"}], ids=str)
@pytest.mark.parametrize("signal", [SIGNAL, SIGNAL + 1j * SIGNAL.flip(2)], ids=["real", "complex"])
def test_the_layer_in_extreme_units(unit, options, signal):
    layer = MaskedCSC(DICTIONARY, 0.2, iterations=15, **options)
    found = layer(unit * signal, KEPT, lam=0.2 * unit) / unit
    torch.testing.assert_close(found, layer(signal, KEPT), atol=1e-4, rtol=0)


@pytest.mark.parametrize("unit", [1e-24, 1e-13, 1e20])
def test_a_tol_never_stops_early_in_extreme_units(unit):
    layer, psf = MaskedCSC(DICTIONARY, 0.2, iterations=900, tol=1e-4), gaussian_psf(0.6)
    found = layer.solve(unit * SIGNAL, psf=psf, lam=0.2 * unit).reconstruct() / unit
    torch.testing.assert_close(found, layer.solve(SIGNAL, psf=psf).reconstruct(), atol=0.03, rtol=0)


def scaled(norm):
    return SimpleNamespace(A=lambda x: norm * KEPT * x, A_adjoint=lambda y: norm * KEPT * y)


@pytest.mark.parametrize("norm", [1e-10, 1e6, 1e10])
@pytest.mark.parametrize("method", ["md", "fista"])
def test_an_operator_of_any_norm(norm, method):
    layer = MaskedCSC(DICTIONARY, iterations=400, tol=1e-3, method=method)
    found, expected = (
        layer.solve(scaled(c).A(SIGNAL), operator=scaled(c), lam=0.2 * c * c) for c in (norm, 1)
    )
    assert (found.iterations - expected.iterations).abs().max() < 20
    torch.testing.assert_close(found.objective / norm**2, expected.objective, rtol=1e-3, atol=0)


@pytest.mark.parametrize("unit", [1e-24, 1e20])
@pytest.mark.parametrize("model", ["auto", "photo", "unrolled-plain"])
def test_deblur_in_extreme_units(unit, model):
    scene = torch.from_numpy(skimage.data.camera()[100:132, 200:232] / 255).float()[None]
    image, deblur = 3 * (scene + 0.02 * torch.randn(32, 32)) - 1.5, Deblur(None, model=model)
    torch.testing.assert_close(deblur(unit * image) / unit, deblur(image), atol=5e-3, rtol=0)
    torch.testing.assert_close(estimate_noise(unit * image) / unit, estimate_noise(image))


@pytest.mark.parametrize("seed", range(8))
def test_fista_takes_the_same_steps_on_every_back_end(seed):
    dictionary, signal = randn(8, 1, 5, 5, seed=seed).float() / 5, randn(1, 1, 48, 48).float()
    auto, *others = (
        MaskedCSC(dictionary, 0.1, method="fista", iterations=2, backend=name)(signal)
        for name in ("auto", "fft", "kernel")
    )
    torch.testing.assert_close(others, [auto, auto])
