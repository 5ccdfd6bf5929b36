"""The modules inside FSDP, a Hugging Face model and safetensors."""

import copy

import pytest
import safetensors.torch
import torch
from torch import distributed, nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from torchcsc import Deblur, Denoiser, MaskedCSC, gaussian_psf, load_model
from torchcsc.models.registry import SHIPPED
from torchcsc.physics import Blur, MaskedFourier, VaryingBlur

LEARNED = {
    "alpha": 1.0,
    "rho": 2.0,
    "iterations": 3,
    "learn": ("dictionary", "lam", "alpha", "rho"),
}


@pytest.fixture
def mesh():
    distributed.init_process_group("gloo", store=distributed.HashStore(), rank=0, world_size=1)
    yield init_device_mesh("cpu", (1,))
    distributed.destroy_process_group()


def test_fsdp_shards_learned_weights(mesh):
    filters, signal = torch.randn(4, 1, 3), torch.randn(2, 1, 16)
    layer, sharded = MaskedCSC(filters, **LEARNED), MaskedCSC(filters, **LEARNED)
    fully_shard(sharded, mesh=mesh)
    for module in (layer, sharded):
        module(signal).square().sum().backward()
    for name, parameter in sharded.named_parameters():
        torch.testing.assert_close(parameter.grad.full_tensor(), layer.get_parameter(name).grad)


def test_learned_weights_keep_their_shapes_and_load_from_scalars():
    layer = MaskedCSC(torch.randn(4, 1, 3), **LEARNED)
    assert layer.lam.shape == layer.alpha.shape == layer.rho.shape == ()
    gains = {f"{name}_log_gain": torch.tensor(2.0).log() for name in ("lam", "alpha", "rho")}
    layer.load_state_dict(layer.state_dict() | gains)
    assert [x.item() for x in (layer.lam, layer.alpha, layer.rho)] == pytest.approx([0.1, 2, 4])
    held, layer.lam = layer.lam_log_gain, 0.3
    assert layer.lam_log_gain is held
    assert layer.lam.item() == pytest.approx(0.3)


@pytest.mark.parametrize("kind", ["Adam", "NAdam", "RMSprop", "Adadelta", "ASGD"])
def test_an_optimiser_resumes_from_a_checkpoint_with_scalar_weights(kind):
    filters, signal = torch.randn(4, 1, 3), torch.randn(2, 1, 16)
    old, new = MaskedCSC(filters, **LEARNED), MaskedCSC(filters, **LEARNED)
    for name in ("lam", "alpha", "rho"):
        setattr(old, f"{name}_log_gain", nn.Parameter(torch.zeros(())))
    first, second = (getattr(torch.optim, kind)(x.parameters()) for x in (old, new))

    def step(layer, optimiser):
        optimiser.zero_grad()
        layer(signal).square().sum().backward()
        optimiser.step()

    step(old, first)
    new.load_state_dict(old.state_dict())
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    step(old, first)
    step(new, second)
    torch.testing.assert_close((new.lam, new.alpha, new.rho), (old.lam, old.alpha, old.rho))


def post_init(model):
    """Do what ``transformers.PreTrainedModel.post_init`` does to the weights."""

    def initialise(module):
        if getattr(module, "_is_hf_initialized", False):
            return
        if isinstance(module, nn.Linear | nn.Conv1d | nn.Conv2d | nn.Conv3d | nn.ConvTranspose2d):
            nn.init.normal_(module.weight, std=0.02)
            if module.bias is not None:
                nn.init.zeros_(module.bias)
        module._is_hf_initialized = True

    model.apply(initialise)


@pytest.mark.parametrize(
    "build", [lambda: Deblur(gaussian_psf(1)), Denoiser, lambda: load_model("photons")]
)
def test_post_init_leaves_loaded_weights_alone(build):
    model = nn.Sequential(build(), nn.Linear(2, 2))
    post_init(model)
    assert not model[1].bias.any()
    torch.testing.assert_close(model[0].state_dict(), build().state_dict(), atol=0, rtol=0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SHIPPED)
def test_load_model_follows_the_meta_device(name):
    with torch.device("meta"):
        empty = load_model(name)
    assert all(x.is_meta for x in empty.state_dict().values())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SHIPPED)
def test_deblur_is_built_on_the_meta_device_and_filled_later(name):
    real, image = Deblur(gaussian_psf(1), model=name), torch.rand(1, 1, 16, 16)
    with torch.device("meta"):
        empty = Deblur(gaussian_psf(1), model=name)
    assert all(x.is_meta for x in empty.model.state_dict().values())
    assert all(x.ndim for x in empty.parameters())  # FSDP refuses scalars.
    stored = safetensors.torch.load(safetensors.torch.save(real.state_dict()))
    empty.to_empty(device="cpu").load_state_dict(stored)
    assert torch.equal(empty(image), real(image))


@pytest.mark.parametrize(
    "build",
    [
        lambda x: Deblur(x[0, 0], model="admm"),
        lambda x: Blur(x[0, 0]),
        lambda x: MaskedFourier(x[0, 0]),
        VaryingBlur,
        MaskedCSC,
        lambda x: MaskedCSC(x, alpha=x[:, :1], learn=("dictionary", "alpha")),
    ],
)
def test_a_transposed_argument_is_saved_by_safetensors(build):
    state = build(torch.rand(2, 2, 3, 5).mT).state_dict()
    torch.testing.assert_close(safetensors.torch.load(safetensors.torch.save(state)), dict(state))
