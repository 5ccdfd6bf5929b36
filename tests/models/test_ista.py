"""Unrolled ISTA, against plain loops of convolutions."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import uniform_filter
from torch import nn
from torch.nn import functional

from tests.oracles import filters, holes, randn
from torchcsc import MaskedCSC, UnrolledCSC, gaussian_psf, load_model, save_model, soft_threshold
from torchcsc.physics import Blur, Downsample, MaskedFourier, Mosaic
from torchcsc.terms import ElasticNet, JointSparsity
from torchcsc.unrolling.reweighting import NeighbourThresholds


def plain_loop(network, signal, mask):
    """CDLNet's loop on a signal with a wide border of zeros, which the mask hides."""
    stride, groups, size = network.stride, network.groups, network.dictionary.shape[2]
    margin = 8 * stride + size // 2  # A code's origin lies on the first sample.
    widths = [
        w for n in signal.shape[:1:-1] for w in (margin, margin + (size - n - 2 * margin) % stride)
    ]
    signal, weight = (functional.pad(x, widths) for x in (signal, mask.expand_as(signal) ** 2))
    codes, image, (lam, rho, _) = 0, 0, network.stage_parameters()
    syntheses = [*network.earlier_dictionaries, network.dictionary]
    for k, (A, B) in enumerate(zip(network.analysis_dictionaries, syntheses, strict=True)):
        step = functional.conv2d(weight * (signal - image), A, stride=stride, groups=groups)
        codes = codes + step / rho[k].view(-1, 1, 1)
        threshold = (lam[k] / rho[k]).view(-1, 1, 1)
        codes = (codes - threshold).relu() - (not network.nonnegative) * (-codes - threshold).relu()
        image = functional.conv_transpose2d(codes, B, stride=stride, groups=groups)
    return functional.pad(image, [-w for w in widths])


@settings(max_examples=40)
@given(
    size=st.sampled_from([1, 3, 4, 7, 8, 16]),
    stride=st.integers(1, 3),
    channels=st.sampled_from([1, 3, 6]),
    groups=st.integers(1, 2),
    nonnegative=st.booleans(),
    shape=st.tuples(st.integers(1, 12), st.integers(1, 12)),
)
def test_it_equals_a_plain_loop_with_its_gradients(
    size, stride, channels, groups, nonnegative, shape
):
    network = UnrolledCSC(
        filters(4, channels, size, size), 0.1, stages=3, method="ista", dictionary_mode="untied",
        stride=stride, groups=groups, nonnegative=nonnegative,
    )  # fmt: skip
    learned = [x for name, x in network.named_parameters() if "dictionar" in name]
    for seed, x in enumerate([*learned, *(schedule.bias for schedule in network.schedules)]):
        x.data += 0.05 * randn(*x.shape, seed=seed)
    signal, mask = (
        randn(2, channels * groups, *shape),
        holes(*shape) * (1 + randn(*shape).sin() / 3),
    )
    results = network.solve(signal, mask).reconstruct(), plain_loop(network, signal, mask)
    torch.testing.assert_close(*results)
    torch.testing.assert_close(*(torch.autograd.grad(x.square().sum(), learned) for x in results))


@pytest.mark.parametrize(
    ("kernel", "options"),
    [
        ((3, 3), {"penalty": ElasticNet(0.2)}),
        ((3, 3), {"penalty": JointSparsity(0.2, 2), "groups": 2}),
        ((5,), {"nonnegative": True}),
        ((2, 2, 2), {"stride": 2}),
    ],
)
@pytest.mark.parametrize("method", ["ista", "md"])
@torch.no_grad()
def test_many_stages_reach_the_layers_optimum(kernel, options, method):
    dictionary = filters(4, 1, *kernel)
    signal = randn(1, options.get("groups", 1), *[4] * len(kernel))
    expected = MaskedCSC(dictionary, 0.5, iterations=500, **options).solve(signal).objective
    found = UnrolledCSC(dictionary, 0.5, stages=150, method=method, **options).solve(signal)
    torch.testing.assert_close(found.objective, expected, rtol=2e-3, atol=0)


def test_under_a_psf_the_first_residual_is_the_wiener_filter():
    signal, psf = randn(1, 1, 12, 12), gaussian_psf(0.8, 5).double()
    network = UnrolledCSC(
        torch.ones(1, 1, 1, 1).double(), 0, rho=1, stages=1, method="ista", padding=0
    )
    blur = torch.fft.fft2(functional.pad(psf, (0, 7, 0, 7)).roll((-2, -2), (0, 1)))
    bend = 2 - 2 * torch.cos(2 * torch.pi * torch.fft.fftfreq(12).double())
    rho = network.stage_parameters(0.05, psf).data_rho * (bend[:, None] + bend + 0.01)
    expected = torch.fft.ifft2(torch.fft.fft2(signal) * blur.conj() / (blur.abs() ** 2 + rho)).real
    torch.testing.assert_close(network(signal, psf=psf, noise=0.05), expected)


@pytest.mark.parametrize(
    "operator",
    [Blur(gaussian_psf(1.0)), Downsample(2), Mosaic(), MaskedFourier(holes(16))],
    ids=repr,
)
@torch.no_grad()
def test_untrained_it_approaches_any_measurement(operator):
    scene = torch.from_numpy(uniform_filter(randn(1, 3, 16, 16), (0, 0, 5, 5))).float()
    network = UnrolledCSC(torch.eye(3).view(3, 3, 1, 1), 1e-4, stages=12, method="ista")
    measured = operator.A(scene)
    restored = network.solve(measured, operator=operator).reconstruct()
    assert (operator.A(restored) - measured).norm() < 0.1 * measured.norm()


def test_thresholds_follow_the_noise_and_a_module_is_told_it():
    class Told(nn.Module):
        def forward(self, codes, thresholds, noise):
            seen.append((noise, thresholds[:, 0].flatten()))
            return thresholds

    seen, noise = [], torch.tensor([0.02, 0.1])
    network = UnrolledCSC(
        filters(2, 1, 3, 3).float(), 0.4, rho=4, stages=1, method="ista", thresholds=Told()
    )
    network(torch.rand(2, 1, 8, 8), noise=noise)
    torch.testing.assert_close(seen, [(noise, torch.tensor([0.1, 0.5]))])


def test_neighbours_scale_thresholds_by_a_mix_of_mean_magnitudes():
    codes, thresholds = randn(2, 3, 6, 7), torch.tensor([0, 0.2, 0.4]).double().view(1, 3, 1, 1)
    module = NeighbourThresholds(filters(3, 1, 3, 3))
    module.mix.data = randn(3, 3) / 5
    means = torch.from_numpy(uniform_filter(codes.abs(), (0, 0, 3, 3), mode="constant"))
    mixed = torch.einsum("mn,bnhw->bmhw", module.mix[:, 1:], means[:, 1:] / 0.2)
    expected = 2 * thresholds * mixed.sigmoid()
    torch.testing.assert_close(module(codes, thresholds), expected)
    with torch.no_grad():
        shrunk = soft_threshold(codes, module(codes, thresholds))
    torch.testing.assert_close(shrunk, codes.sign() * (codes.abs() - expected).relu())


def test_from_sizes_alone_it_learns_every_weight_and_is_stored(tmp_path):
    network = UnrolledCSC(
        in_channels=2, out_channels=6, kernel_size=4, stages=3, method="ista", stride=2, groups=2,
        dictionary_mode="untied", reweighting="neighbours", nonnegative=True,
    )  # fmt: skip
    signal, optimiser = torch.rand(2, 2, 12, 12), torch.optim.Adam(network.parameters())
    before = {name: x.clone() for name, x in network.named_parameters()}
    (network.solve(signal, noise=0.05).reconstruct() - signal).square().mean().backward()
    optimiser.step()
    assert not [name for name, x in network.named_parameters() if x.equal(before[name])]
    save_model(network, tmp_path / "model")
    assert load_model(tmp_path / "model")(signal).equal(network(signal))
    with torch.autocast("cpu", torch.bfloat16):
        narrow = network(signal)
    torch.testing.assert_close(narrow, network(signal), atol=0.02, rtol=0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"dictionary_mode": "untied"}, "needs method='ista'"),
        ({"method": "ista", "restart": True}, "codes carry over"),
        ({"method": "ista", "reweighting": 4}, "by a CNN needs method='md'"),
        ({"method": "fista"}, "method must be one of 'md', 'ista'"),
        ({"in_channels": 1}, "not both"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(ValueError, match=cause):
        UnrolledCSC(filters(2, 1, 3, 3), **options)
