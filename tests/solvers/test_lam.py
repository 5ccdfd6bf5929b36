"""λ and α for one call, and the automatic λ."""

import pytest
import skimage.data
import torch

from tests.oracles import filters, holes, randn
from torchcsc import Deblur, Dictionary, MaskedCSC, gaussian_psf, load_dictionary
from torchcsc.physics import Blur, MaskedFourier

DICTIONARY, SIGNAL = filters(4, 1, 3, 3), randn(3, 1, 8, 7)
SCENE = torch.from_numpy(skimage.data.camera()[90:170, 190:270] / 255).float()[None, None]
SMALL = Dictionary(load_dictionary().filters[1]).with_smooth_filter(2.5)


@pytest.mark.parametrize("options", [{}, {"rho": 0.5}, {"method": "fista"}], ids=str)
@pytest.mark.parametrize("signal", [SIGNAL, SIGNAL + 1j * SIGNAL.flip(2)], ids=["real", "complex"])
def test_each_sample_gets_its_own_lam_and_nothing_stays(options, signal):
    layer, lam = MaskedCSC(DICTIONARY, iterations=8, **options), [0.05, 0.3, 1.0]
    before = layer(signal)
    solution = layer.solve(signal, lam=lam)
    assert solution.lam.tolist() == lam
    for index, value in enumerate(lam):
        alone = MaskedCSC(DICTIONARY, value, iterations=8, **options).solve(signal[index])
        torch.testing.assert_close(solution.codes[index], alone.codes)
    assert layer(signal).equal(before)


@pytest.mark.parametrize("shape", [(3, 1, 8, 7), (3, 4, 1, 1), (4, 8, 7), (8, 7)])
def test_maps_equal_the_layers_own_alpha(shape):
    weights, layer = randn(*shape).abs(), MaskedCSC(DICTIONARY, 0.2, iterations=8)
    expected = MaskedCSC(DICTIONARY, 0.2, weights, iterations=8)(SIGNAL)
    torch.testing.assert_close(layer(SIGNAL, alpha=weights), expected)
    torch.testing.assert_close(layer(SIGNAL, lam=0.2 * weights), expected)


@pytest.mark.parametrize("backward", ["unroll", "checkpoint", "implicit"])
def test_gradients_reach_them(backward):
    count = {"iterations": 3000, "tol": 1e-10} if backward == "implicit" else {"iterations": 5}
    layer = MaskedCSC(DICTIONARY, backward=backward, padding=0, **count)
    given = torch.tensor([0.5, 0.8]).double(), 1 + randn(2, 1, 4, 4).abs()

    def restored(lam, alpha):
        return layer.solve(SIGNAL[:2, :, :4, :4], lam=lam, alpha=alpha).reconstruct()

    assert torch.autograd.gradcheck(
        restored, [x.requires_grad_() for x in given], atol=1e-3, fast_mode=True
    )


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        ({"lam": [1, 2]}, "lam is given for 2 samples"),
        ({"lam": torch.ones(3, 1, 2, 2)}, "lam has shape"),
        ({"lam": -1}, "lam must be non-negative"),
        ({"alpha": [1, 2, 3]}, r"alpha must have shape \(4,\)"),
        ({"noise": 0.1}, "needs lam='auto'"),
        ({"lam": "auto", "noise": -1}, "noise must be non-negative"),
    ],
)
def test_bad_calls(call, cause):
    with pytest.raises(ValueError, match=cause):
        MaskedCSC(DICTIONARY)(SIGNAL, **call)


def measured(task, noise):
    """Return the scene's measurement, and the arguments that describe it."""
    call = {
        "denoising": {},
        "inpainting": {"mask": (randn(80, 80) > 0).float()},
        "deblurring": {"psf": gaussian_psf(1.3)},
        "mri": {"operator": MaskedFourier(((torch.arange(80) - 40).abs() < 8) | (randn(80) > 0.4))},
    }[task]
    clean = call.get("operator", Blur(call.get("psf"))).A(SCENE)
    grain = torch.randn_like(clean) * (2**0.5 if clean.is_complex() else 1)
    return clean + noise * grain * (clean != 0), call


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "noise"),
    [("denoising", 0.06), ("inpainting", 0.01), ("deblurring", 0.01), ("mri", 0.03)],
)
def test_the_automatic_lam_is_within_a_third_of_a_decibel_of_the_best(task, noise):
    (signal, call), layer = measured(task, noise), MaskedCSC(SMALL, "auto")

    def psnr(**choice):
        error = layer.solve(signal, **call, **choice).reconstruct() - SCENE
        return -10 * error.abs().square().mean().log10()

    best = max(psnr(lam=noise * 2 ** (step / 2)) for step in range(-5, 5))
    assert min(psnr(noise=noise), psnr()) > best - 0.3


def test_it_follows_each_samples_noise_in_any_units():
    layer = MaskedCSC(SMALL, "auto", iterations=48)
    noise = torch.tensor([0.01, 0.05])
    signal = SCENE[..., :48, :48] + noise.view(2, 1, 1, 1) * torch.randn(2, 1, 48, 48)
    solution = layer.solve(signal)
    assert 3 < solution.lam[1] / solution.lam[0] < 12
    torch.testing.assert_close(layer.solve(signal[1]).lam, solution.lam[1], rtol=0.01, atol=0)
    assert layer.solve(signal, lam=solution.lam).codes.equal(solution.codes)
    for unit in (2.0**-70, 2.0**10):
        scaled = layer.solve(signal * unit).lam / unit
        torch.testing.assert_close(scaled, solution.lam, rtol=0.01, atol=0)


def test_it_finds_planted_events_in_one_dimension():
    layer = MaskedCSC(filters(2, 1, 16), "auto")
    planted = 3.0 * (randn(1, *layer.solve(randn(1, 1, 2000), lam=1).codes.shape[1:]) > 2.7)
    clean = layer.synthesis(2000).A(planted.double())
    noisy = (clean + 0.1 * randn(1, 1, 2000, seed=9)) * (mask := holes(2000))
    errors = [
        (layer.solve(noisy, mask, lam=x).reconstruct() - clean).norm()
        for x in ("auto", 0.1, 0.15, 0.2, 0.3)
    ]
    assert errors[0] < 1.05 * min(errors[1:])


@pytest.mark.parametrize(
    "signal",
    [
        torch.zeros(1, 1, 9, 9),
        torch.ones(1, 1, 9, 9),
        torch.ones(0, 1, 9, 9),
        torch.ones(1, 1, 1, 1),
    ],
)
def test_it_gives_finite_codes_where_there_is_nothing_to_choose(signal):
    for alpha in (1, 0):
        assert MaskedCSC(DICTIONARY.float(), "auto", alpha, iterations=6)(signal).isfinite().all()


def test_a_factor_on_it_is_learned_and_deblur_tells_it_the_noise():
    layer = MaskedCSC(SMALL, "auto", iterations=12, learn="lam")
    assert "lam=1 * auto" in repr(layer)
    noisy = SCENE[..., :32, :32] + 0.05 * torch.randn(32, 32)
    restored = Deblur(None, 0.05, layer)(noisy)
    torch.testing.assert_close(restored, layer.solve(noisy, noise=0.05).reconstruct())
    restored.square().sum().backward()
    assert layer.lam_log_gain.grad != 0
