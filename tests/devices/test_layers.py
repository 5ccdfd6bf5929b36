"""The layers, their options and their operators give the CPU's results on a GPU."""

from importlib.util import find_spec

import pytest
import torch
from torch import nn

import torchcsc
from tests.devices.comparing import (
    assert_agree,
    assert_near,
    holes,
    needs_imagecodecs,
    with_gradients,
)
from torchcsc import MaskedCSC, UnrolledCSC, gaussian_psf, interop, physics, plot, terms, unrolling
from torchcsc.layer import LEARNABLE
from torchcsc.ops.inverse import positive_inverse

OPTIONS = {
    "md": {},
    "ams": {"method": "ams"},
    "unmasked": {"method": "unmasked"},
    "fista": {"method": "fista", "rho": 8.0},
    "fixed rho": {"rho": 1.0, "init": "zero_pad", "nonnegative": True, "unit_norm": True},
    "tol": {"tol": 0.1, "iterations": 30},
    "balanced": {"iterations": 27, "fidelity": "l1", "learn": ["dictionary"]},
    "checkpoint": {"backward": "checkpoint"},
    "implicit": {"backward": "implicit", "iterations": 25, "lam": 0.5},
    "stride": {"stride": 2, "dilation": 2, "backend": "fft"},
    "groups": {"in_channels": 4, "groups": 2},
    "convolution": {"in_channels": 6, "stride": 2},
    "many channels": {"in_channels": 6, "backend": "fft"},
    "1-D": {"kernel_size": (5,)},
    "3-D": {"kernel_size": (3, 3, 3), "in_channels": 1},
    "poisson": {"fidelity": "poisson"},
    "elastic net": {"penalty": terms.ElasticNet(0.1)},
    "joint sparsity": {"penalty": terms.JointSparsity(0.1, 2)},
    "gradient penalty": {"penalty": terms.GradientPenalty(0.1)},
    "complex": {"dtype": torch.complex64},
}
OPERATORS = {
    "Blur": lambda: physics.Blur(gaussian_psf(0.7)),
    "Downsample": lambda: physics.Downsample(2),
    "Mosaic": lambda: physics.Mosaic("GRBG", gaussian_psf(0.5)),
    "MaskedFourier": lambda: physics.MaskedFourier(holes(10)),
    "VaryingBlur": lambda: physics.VaryingBlur(torch.rand(1, 2, 3, 3) / 4),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIONS)
def test_the_layer(gpu, name):
    options = {"in_channels": 2, "out_channels": 4, "kernel_size": (3, 3), "iterations": 4}
    options |= {"learn": LEARNABLE} | OPTIONS[name]
    size = (9, 8, 6)[: len(options["kernel_size"])]

    def compute(device):
        layer = MaskedCSC(**options).to(device)
        signal = torch.rand(2, options["in_channels"], *size).to(device).requires_grad_()
        mask = None if name == "unmasked" else holes(2, 1, *size).to(device)
        yield from with_gradients(layer(signal, mask), signal, *layer.parameters())
        with torch.no_grad():
            yield layer(signal)

    assert_agree(compute, gpu)


def test_all_that_follows_from_a_solve(gpu):
    def compute(device):
        layer = MaskedCSC(torchcsc.load_dictionary(), iterations=3).to(device)
        signal, psf = torch.rand(1, 1, 9, 8).to(device), gaussian_psf(0.6).to(device)
        first = layer.solve(signal, psf=psf, history=True)
        second = layer.solve(signal, None, first, psf=psf)
        yield from (second.reconstruct(), second.components(), second.objective)
        yield from (layer.lam_max(signal), torchcsc.soft_threshold(signal, 0.5))
        if find_spec("matplotlib"):
            assert plot.plot_convergence(first).lines
            assert plot.plot_dictionary(layer.scales()).images

    assert_agree(compute, gpu)


def test_a_badly_conditioned_system_needs_no_complex_linalg(gpu):
    dictionary, signal = 20 * torch.randn(2, 8, 3, 3) / 72**0.5, torch.randn(1, 8, 9, 8)
    exact = MaskedCSC(dictionary.double(), rho=1.0, iterations=5).solve(signal.double())
    found = MaskedCSC(dictionary.to(gpu), rho=1.0, iterations=5).solve(signal.to(gpu))
    expected = exact.reconstruct().float()
    torch.testing.assert_close(found.reconstruct().cpu(), expected, atol=0.02, rtol=0)


@pytest.mark.parametrize("name", physics.__all__)
@pytest.mark.parametrize("kind", [MaskedCSC, UnrolledCSC])
def test_each_operator(gpu, kind, name):
    def compute(device):
        operator, filters = OPERATORS[name]().to(device), torch.randn(4, 3, 3, 3) / 5
        if kind is MaskedCSC:
            layer = MaskedCSC(filters, iterations=2, learn=LEARNABLE, device=device)
        else:
            layer = UnrolledCSC(filters, stages=2, dictionary_mode="shared", device=device)
        measured = operator.A(torch.rand(1, 3, 8, 10).to(device)).requires_grad_()
        own = [x.requires_grad_() for x in operator.buffers() if x.is_floating_point()]
        restored = layer.solve(measured, operator=operator).reconstruct()
        yield from with_gradients(restored, measured, *own, *layer.parameters())
        yield operator.A_adjoint(measured)

    assert_agree(compute, gpu)


@pytest.mark.parametrize("name", physics.__all__)
def test_an_operator_may_stay_on_the_host_in_float64(gpu, name):
    def compute(device):
        operator = OPERATORS[name]().double()
        own = [x.requires_grad_() for x in operator.buffers() if x.is_floating_point()]
        measured = operator.A(torch.rand(1, 3, 8, 10).to(device))
        yield measured
        yield with_gradients(measured, *own)[1].float().to(device)

    assert_agree(compute, gpu)


@pytest.mark.parametrize("psf", [None, gaussian_psf(0.7)], ids=["masked", "blurred"])
def test_unrolled_ista(gpu, psf):
    def compute(device):
        options = {"dictionary_mode": "untied", "reweighting": "neighbours", "stride": 2}
        network = UnrolledCSC(torch.randn(6, 1, 4, 4) / 4, stages=3, method="ista", **options)
        signal, mask = torch.rand(2, 1, 12, 10).to(device), holes(12, 10).to(device)
        solution = network.to(device).solve(signal, mask, psf=psf, noise=0.05)
        return with_gradients(solution.reconstruct(), *network.parameters())

    assert_agree(compute, gpu, 5e-3)  # Its convolutions round to TF32.


def test_the_synthesis_the_gap_and_a_warm_start_from_codes(gpu):
    def compute(device):
        layer = MaskedCSC(torch.randn(4, 1, 3, 3) / 3, iterations=8).to(device)
        signal, operator = torch.rand(2, 1, 12, 10).to(device), layer.synthesis((12, 10))
        solution = layer.solve(signal, warm_start=operator.A_adjoint(signal), lam=[0.1, 0.2])
        chosen = layer.solve(signal, holes(12, 10).to(device), lam="auto").lam
        return operator.A(solution.codes), solution.reconstruct(), solution.gap, chosen

    assert_agree(compute, gpu)


def test_an_unrolled_network_with_every_part(gpu):
    def compute(device):
        options = {"dictionary_mode": "per_stage", "reweighting": 4, "restart": True}
        network = UnrolledCSC(torch.randn(4, 1, 3, 3) / 3, stages=2, init="predict", **options)
        signal = torch.rand(2, 1, 10, 12).to(device)
        codes = network.to(device)(signal, holes(10, 12), psf=gaussian_psf(0.6), noise=0.05)
        return with_gradients(codes, *network.parameters())

    assert_agree(compute, gpu)


@pytest.mark.parametrize("name", ["Blur", "Downsample", "Mosaic"])
def test_the_wiener_step_in_a_network_of_ones_own(gpu, name):
    class Network(UnrolledCSC):
        def build_stages(self, observation):
            wiener = unrolling.WienerStep(observation)
            self.image = wiener(observation.guess, 0.05 * wiener.laplacian[None, None] + 0.01)
            return super().build_stages(observation)

    def compute(device):
        network = Network(unrolling.tight_frame(), stages=1, stride=2, device=device)
        operator = OPERATORS[name]()
        measured = operator.A(torch.rand(1, 3, 8, 12).to(device)).requires_grad_()
        codes = network(measured, operator=operator)
        return codes, *with_gradients(network.image, measured)

    assert_agree(compute, gpu)


def test_replaced_convolutions(gpu):
    def compute(device):
        model = nn.Sequential(nn.Conv2d(2, 6, 3, 2), nn.Conv2d(6, 4, 3, padding=1)).to(device)
        torchcsc.replace_convolutions(model, lam=0.01)
        return with_gradients(model(torch.randn(2, 2, 9, 9).to(device)), *model.parameters())

    assert_agree(compute, gpu)


def test_calibrating_and_fading_in(gpu):
    def compute(device):
        model = nn.Sequential(nn.Conv2d(2, 6, 3, 2), nn.Conv2d(6, 4, 3, padding=1)).to(device)
        batch = torch.randn(2, 2, 9, 9).to(device)
        torchcsc.replace_convolutions(model, example=batch, preserve=2)
        model[0].weight.detach().mul_(1.1)
        return (model(batch),)

    assert_agree(compute, gpu)


@needs_imagecodecs
def test_what_is_on_the_gpu_can_be_stored(gpu, tmp_path):
    model, image = torchcsc.load_model("admm").to(gpu), torch.rand(1, 3, 5, 6, device=gpu)
    torchcsc.save_model(model, tmp_path / "model.safetensors")
    assert_near(torchcsc.load_model(tmp_path / "model.safetensors").dictionary, model.dictionary, 0)
    torchcsc.save_dictionary(image, tmp_path / "filters.safetensors")
    assert_near(
        MaskedCSC(torchcsc.load_dictionary(tmp_path / "filters.safetensors")).dictionary, image, 0
    )
    torchcsc.write_image(tmp_path / "image.png", image[0])
    assert_near(torchcsc.read_image(tmp_path / "image.png"), image[0], 0.01)
    assert (interop.to_sporco(image)[0] == interop.to_sporco(image.cpu())[0]).all()


def test_tf32_reaches_no_solve_and_no_implicit_gradient(gpu):
    def solved():
        torch.manual_seed(0)
        signal = torch.randn(1, 8, 8, 8).to(gpu).requires_grad_()
        dictionary = torch.randn(6, 8, 3, 3).to(gpu) / 72**0.5
        solution = MaskedCSC(dictionary, 0.3, iterations=30, backward="implicit").solve(signal)
        assert solution.backend == "conv"
        return [x.cpu() for x in with_gradients(solution.codes, signal)]

    expected = solved()
    with torch.backends.flags("tf32"):
        torch.testing.assert_close(solved(), expected)


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_tf32_reaches_no_inverse(gpu, compiled):
    def compute(device):
        factors = torch.randn(2, 4, 4, dtype=torch.complex64)
        matrices = (factors @ factors.mH + torch.eye(4)).to(device).requires_grad_()
        inverse = positive_inverse
        if compiled and device == gpu:
            inverse = torch.compile(inverse, backend="aot_eager", fullgraph=True)
        with torch.backends.flags("tf32" if device == gpu else "ieee"):
            return with_gradients(inverse(matrices), matrices)

    assert_agree(compute, gpu, 1e-5)
