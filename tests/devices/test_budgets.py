"""What work costs a GPU, in launches, memory traffic and waits."""

from unittest import mock

import pytest
import torch

from tests.devices.comparing import assert_near, holes, photograph
from tests.devices.cost import Cost, captured
from tests.devices.test_layers import OPERATORS, OPTIONS
from torchcsc import (
    Deblur,
    MaskedCSC,
    estimate_psf,
    gaussian_psf,
    load_dictionary,
    motion_psf,
    restore,
    save_model,
)
from torchcsc.physics import Downsample, Mosaic
from torchcsc.restoration import tiles

SHAKE = motion_psf(15, 30)


def cost_of(function, *arguments, **options):
    """That of a second call, when the kernels are verified and the model is on the device."""
    function(*arguments, **options)
    with Cost() as cost:
        function(*arguments, **options)
    return cost


@pytest.mark.parametrize(("backend", "most"), [("fft", 28), ("triton", 20)])
def test_an_iteration_of_the_papers_problem(backend, most):
    image, psf = torch.empty(1, 1, 512, 512, device="meta"), torch.empty(7, 7, device="meta")
    costs = []
    for count in (30, 40):
        options = {"iterations": count, "padding": 44, "backend": backend, "device": "meta"}
        with Cost() as cost:
            MaskedCSC(load_dictionary(), 0.005, **options).solve(image, psf=psf)
        costs.append(cost)
    assert costs[1].launches - costs[0].launches <= 10 * 60
    assert costs[1].traffic - costs[0].traffic <= 10 * most * (97 * 600 * 600 * 4)


@pytest.mark.slow
def test_deblur(gpu):
    cost = cost_of(Deblur(SHAKE).to(gpu), photograph(384, 384, SHAKE).to(gpu))
    assert cost.launches <= 4700
    assert cost.traffic <= 80_000 * 384**2
    assert len(cost.waits) <= 18


@pytest.mark.slow
@pytest.mark.parametrize("model", ["photo", "photo-2", "layer"])
def test_launches_do_not_grow_with_the_batch(gpu, model):
    layer = MaskedCSC(torch.randn(4, 3, 3, 3), iterations=20)
    module = (layer if model == "layer" else Deblur(gaussian_psf(1.0), model=model)).to(gpu)
    image = photograph(24, 24, gaussian_psf(1.0)).to(gpu)
    few, many = (cost_of(module, image.repeat(n, 1, 1, 1)) for n in (2, 16))
    assert (many.launches, many.waits) == (few.launches, few.waits)


@pytest.mark.slow
@pytest.mark.parametrize("stored", [False, True])
def test_restore_sends_only_the_integers(gpu, stored, tmp_path):
    image = (255 * photograph(160, 160, SHAKE).clamp(0, 1))[0].permute(1, 2, 0).byte().numpy()
    save_model(Deblur(None).model, tmp_path / "model.safetensors")
    model = tmp_path / "model.safetensors" if stored else "auto"
    cost = cost_of(restore, image, SHAKE, device=gpu, model=model)
    assert cost.crossed <= 2.1 * image.size
    assert cost.host_traffic <= 10 * image.size
    assert len(cost.waits) <= 30


def test_a_model_on_the_host_is_sent_again_only_when_it_has_changed(gpu):
    deblur, image = Deblur(None, 0.05), photograph(16, 16)
    assert cost_of(deblur, image.to(gpu)).crossed < 1000
    deblur.model.dictionary.data.mul_(0.9)
    assert_near(deblur(image.to(gpu)), deblur(image))


def test_an_operator_is_called_about_as_often_as_on_the_cpu(gpu):
    def calls(device):
        smooth = mock.Mock(side_effect=lambda x: (x.roll(1, -1) + 2 * x + x.roll(-1, -1)) / 4)
        layer = MaskedCSC(filters, 0.01, iterations=5, device=device)
        layer(photograph(32, 32).to(device), operator=mock.Mock(A=smooth, A_adjoint=smooth))
        return smooth.call_count

    filters = torch.randn(8, 3, 5, 5) / 9
    assert calls(gpu) <= 1.3 * calls("cpu")


@pytest.mark.slow
def test_the_blind_search(gpu):
    cost = cost_of(estimate_psf, photograph(256, 256, SHAKE).to(gpu))
    assert cost.launches <= 46_000
    assert len(cost.waits) <= 160


@pytest.mark.slow
@pytest.mark.parametrize("name", [*(x for x in OPTIONS if x != "tol"), *OPERATORS])
def test_the_layer_is_captured_in_a_graph(gpu, name):
    options = {"in_channels": 3, "out_channels": 4, "kernel_size": (3, 3), "iterations": 2}
    options |= OPTIONS.get(name, {})
    layer, size = MaskedCSC(**options).to(gpu), (8, 10, 6)[: len(options["kernel_size"])]
    signal = torch.rand(2, options["in_channels"], *size).to(gpu)
    given = {"mask": None if name == "unmasked" else holes(2, 1, *size).to(gpu)}
    if name in OPERATORS:
        given = {"operator": OPERATORS[name]().to(gpu)}
        signal = given["operator"].A(signal)
    with torch.no_grad():
        replay = captured(lambda: layer(signal, **given), gpu)
        signal.copy_(signal.flip(0))
        assert_near(replay(), layer(signal, **given))


@pytest.mark.slow
@pytest.mark.parametrize("model", ["photo", "photo-2"])
def test_deblur_is_captured_with_the_same_tiles(gpu, model):
    deblur = Deblur(gaussian_psf(0.7), model=model).to(gpu)
    image, sizes = photograph(24, 400, gaussian_psf(0.7)).to(gpu), []
    deblur.model.coders[0].register_forward_pre_hook(lambda _, x: sizes.append(x[0].shape))
    # A graph must not take the CPU's budget, or ask again for the free memory.
    with (
        mock.patch.object(tiles, "CPU_MEMORY", 10**6),
        mock.patch.object(tiles, "free_memory", side_effect=[10**9, 10**9]),
        mock.patch.object(tiles, "_sizes", lambda *x, f=tiles._sizes: (*f(*x)[:2], 1)),
    ):
        replay = captured(lambda: deblur(image), gpu)
        image.copy_(image.flip(3))
        assert_near(replay(), deblur(image))
    assert sizes == [sizes[0]] * 3


@pytest.mark.slow
@pytest.mark.parametrize("blur", [None, Downsample(2), Mosaic("GRBG"), SHAKE])
@pytest.mark.parametrize("noise", [None, 0.02])
def test_deblur_is_captured_with_any_sampling(gpu, blur, noise):
    deblur, image = Deblur(blur, noise).to(gpu), photograph(20, 24, SHAKE).to(gpu)
    image, mask = image[:, : 1 if isinstance(blur, Mosaic) else 3], holes(20, 24).to(gpu)
    assert_near(captured(lambda: deblur(image, mask), gpu)(), deblur(image, mask), 1e-2)
