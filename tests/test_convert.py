import copy
import itertools
import pickle
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils.checkpoint import checkpoint
from torchvision.models import mobilenet_v3_small, resnet18
from torchvision.models.convnext import CNBlockConfig, ConvNeXt

from torchcsc import MaskedCSC, replace_convolutions


@given(st.integers(1, 4), st.integers(1, 3), st.integers(0, 3), st.integers(1, 2), st.booleans())
def test_one_step_without_a_threshold_is_the_convolution(kernel, stride, padding, dilation, split):
    convolution = nn.Conv2d(2, 4, kernel, stride, padding, dilation, groups=1 + split)
    model, image = nn.Sequential(convolution), torch.randn(2, 2, 9, 8)
    assert replace_convolutions(model, iterations=1, lam=0.0, rho=1.0) == ["0"]
    torch.testing.assert_close(model(image), convolution(image))


@pytest.mark.parametrize("method", ["fista", "md"])
def test_a_resnet_trains(method):
    model, images = resnet18(num_classes=2), torch.randn(4, 3, 32, 32)
    names = replace_convolutions(model, ["conv1", "layer2.0.*"], method=method)
    assert len(names) == 4
    assert all(isinstance(model.get_submodule(name), MaskedCSC) for name in names)
    nn.functional.cross_entropy(model(images), torch.tensor([0, 1, 1, 0])).backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in model.parameters())


def test_a_mistake_changes_nothing():
    model = nn.Sequential(nn.Conv2d(1, 2, 3), nn.ReLU())
    with pytest.raises(ValueError, match="'1' names no convolution in the model, which has 0"):
        replace_convolutions(model, ["0", "1"])
    assert type(model[0]) is nn.Conv2d


def plain(convolution=nn.Conv2d, depth=6):
    widths = [3] + [8] * depth
    pairs = [(convolution(widths[i], 8, 3, padding=1), nn.ReLU()) for i in range(depth)]
    return nn.Sequential(*(module for pair in pairs for module in pair))


class UNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.top, self.last = plain(depth=2), nn.Conv2d(8, 4, 1)
        self.bottom = nn.Sequential(nn.Conv2d(8, 3, 2, stride=2), plain(depth=3))
        self.merge = nn.Sequential(nn.Conv2d(16, 3, 3, padding=1), plain(depth=2))

    def forward(self, x):
        top = self.top(x)
        bottom = nn.functional.interpolate(self.bottom(top), scale_factor=2)
        return self.last(self.merge(torch.cat([top, bottom], 1))).mean((2, 3))


def resnet():
    return resnet18(num_classes=4)


def mobilenet():
    return mobilenet_v3_small(num_classes=4, dropout=0)


def convnext():
    blocks = [CNBlockConfig(16, 32, 2), CNBlockConfig(32, 64, 2), CNBlockConfig(64, None, 2)]
    return ConvNeXt(blocks, num_classes=4)


def one_dimensional():
    return nn.Sequential(plain(nn.Conv1d), nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Linear(8, 4))


def layers_of(model):
    return [module for module in model.modules() if isinstance(module, MaskedCSC)]


def shares_of_zeros(model, batch):
    shares = []

    def record(layer, inputs):
        shares.append(float((layer.codes(*inputs) == 0).float().mean()))

    hooks = [layer.register_forward_pre_hook(record) for layer in layers_of(model)]
    with torch.no_grad():
        model(batch)
    for hook in hooks:
        hook.remove()
    return shares


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("build", "preserve"),
    [
        pytest.param(resnet, False, marks=pytest.mark.slow),
        pytest.param(mobilenet, False, marks=pytest.mark.slow),
        pytest.param(mobilenet, 2, marks=pytest.mark.slow),
        *itertools.product([convnext, UNet, one_dimensional], [False, 2]),
    ],
)
def test_with_an_example_a_network_trains_and_no_layer_dies(build, preserve):
    torch.manual_seed(0)
    model, batch = build(), torch.randn(4, 3, 32, 32)
    batch = batch[:, :, 0] if build is one_dimensional else batch
    before = model(batch)
    replace_convolutions(model, example=batch, preserve=preserve)
    if preserve:
        torch.testing.assert_close(model(batch), before, atol=1e-4, rtol=1e-4)
    else:
        assert all(0.15 < share < 0.85 for share in shares_of_zeros(model, batch))
    optimiser, losses = torch.optim.Adam(model.parameters(), 2e-4), []
    for _ in range(preserve + 4):
        optimiser.zero_grad()
        loss = nn.functional.cross_entropy(model(batch), torch.arange(4))
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    assert losses[-1] < losses[preserve]
    assert all(x.weight.grad.isfinite().all() and x.weight.grad.any() for x in layers_of(model))
    assert all(0.05 < share < 0.95 for share in shares_of_zeros(model, batch))


OPTIONS = [{}, {"method": "md"}, {"unit_norm": True}, {"nonnegative": True}, {"lam": 1e-5}]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("units", [1e-3, 1e3])
def test_the_output_has_the_convolutions_size_in_any_units(options, units):
    convolution, batch = nn.Conv2d(3, 8, 3, bias=False), units * torch.randn(2, 3, 12, 12)
    model = nn.Sequential(convolution)
    replace_convolutions(model, example=batch, **options)
    torch.testing.assert_close(model(batch).norm(), convolution(batch).norm(), rtol=1e-4, atol=0)
    if "lam" in options:
        assert model[0].lam == options["lam"]
    else:
        assert 0.15 < (model(batch) == 0).float().mean() < 0.9


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_preserve_leads_from_the_convolution_to_the_codes(options):
    convolution, batch = nn.Conv2d(3, 8, 3, 2, 1, bias=False), torch.randn(2, 3, 9, 9).double()
    model = nn.Sequential(copy.deepcopy(convolution))
    replace_convolutions(model, example=batch.float(), preserve=3, **options)
    layer, optimiser = model.double()[0], torch.optim.SGD(model.parameters(), 1e-7)
    dense = convolution.double()(batch)
    sparse = layer.codes(batch) * layer.scale.view(-1, 1, 1)
    for gate in (0, 1 / 3, 2 / 3, 1, 1):
        for _ in range(2):  # Neither accumulating gradients nor checkpointing counts as a step.
            output = checkpoint(model, batch, use_reentrant=False)
            output.square().mean().backward()
            torch.testing.assert_close(output, dense.lerp(sparse, gate), atol=1e-4, rtol=0)
        optimiser.step()
    assert torch.equal(model(batch) == 0, layer.codes(batch) == 0)


def test_the_example_leaves_no_trace():
    model = nn.Sequential(nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), nn.Dropout(), nn.Conv2d(4, 4, 1))
    batch, statistics = torch.randn(2, 3, 8, 8), copy.deepcopy(model[1].state_dict())
    random_state = torch.get_rng_state()
    replace_convolutions(model, example={"input": batch})
    torch.testing.assert_close(model[1].state_dict(), statistics)
    assert torch.equal(torch.get_rng_state(), random_state)
    assert all(x.training and not x._forward_pre_hooks for x in model.modules())


def test_a_calibrated_model_is_stored_and_loads_without_the_example():
    model, blank, batch = plain(depth=2), plain(depth=2), torch.randn(2, 3, 8, 8)
    replace_convolutions(model, example=(batch,), preserve=4)
    model(batch).sum().backward()
    torch.optim.SGD(model.parameters(), 1e-3).step()
    replace_convolutions(blank)
    blank.load_state_dict(model.state_dict())
    for other in (blank, pickle.loads(pickle.dumps(model))):
        assert torch.equal(other(batch), model(batch))


@pytest.mark.slow
def test_a_fade_in_compiles_to_one_graph():
    model, batch = plain(depth=1), torch.randn(2, 3, 8, 8)
    replace_convolutions(model, example=batch, preserve=2, rho=4.0)
    model[0].weight.detach().mul_(1.1)
    compiled = torch.compile(copy.deepcopy(model), backend="eager", fullgraph=True)
    torch.testing.assert_close(compiled(batch), model(batch))


def test_a_layer_that_the_example_misses_is_named():
    model = UNet()
    model.spare = nn.Conv2d(1, 1, 1)
    with pytest.warns(UserWarning, match="scale of 'spare' were not set"):
        replace_convolutions(model, example=torch.randn(1, 3, 8, 8))


def test_a_dead_layer_warns_once_and_only_in_training():
    model, batch = plain(depth=2), torch.randn(2, 3, 8, 8)
    replace_convolutions(model, "0")
    replace_convolutions(model, "2", lam=100.0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.eval()(batch)
        assert not caught
        model.train()(batch), model(batch)
    (message,) = (str(warning.message) for warning in caught)
    assert "layer '2' are all zero" in message
    assert "example=" in message


@pytest.mark.parametrize("padding", [(1, 2), "same"])
def test_a_layer_keeps_the_convolutions_attributes(padding):
    convolution = nn.Conv2d(4, 6, (3, 5), padding=padding, groups=2)
    model = nn.Sequential(convolution)
    replace_convolutions(model, method="md", padding=4)
    names = "in_channels out_channels kernel_size padding padding_mode stride dilation groups"
    assert all(getattr(model[0], name) == getattr(convolution, name) for name in names.split())
    assert torch.equal(model[0].weight, convolution.weight)
    batch = torch.randn(1, 4, 6, 6)
    same = MaskedCSC(convolution.weight, iterations=2, padding=4, groups=2)
    torch.testing.assert_close(model[0].codes(batch), same(batch))


def test_a_frozen_layer_stays_frozen():
    model = plain(depth=2)
    model[0].requires_grad_(False)
    replace_convolutions(model, learn=("dictionary", "lam"), unit_norm=True)
    assert not any(p.requires_grad for p in model[0].parameters())
    assert all(p.requires_grad for p in model[2].parameters())


@pytest.mark.parametrize("mode", ["circular", "reflect", "replicate"])
@pytest.mark.parametrize(("kernel", "stride", "padding"), [(3, 2, 2), (4, 1, "same"), (1, 1, 1)])
def test_the_padding_mode_is_honoured(mode, kernel, stride, padding):
    convolution = nn.Conv2d(2, 4, kernel, stride, padding, padding_mode=mode)
    batch = torch.randn(2, 2, 9, 8)
    for options in ({"iterations": 1, "lam": 0, "rho": 1}, {"example": batch, "preserve": True}):
        model = nn.Sequential(convolution)
        replace_convolutions(model, **options)
        torch.testing.assert_close(model[0](batch, torch.ones(8)), convolution(batch))


class Causal(nn.Conv1d):
    def forward(self, x):
        return super().forward(nn.functional.pad(x, (2, 0)))


def test_without_an_example_a_forward_of_its_own_is_replaced_with_a_warning():
    model = nn.Sequential(Causal(2, 2, 3))
    with pytest.warns(UserWarning, match=r"'0' \(Causal\) has a forward of its own"):
        assert replace_convolutions(model) == ["0"]
    assert model(torch.ones(1, 2, 9)).shape == (1, 2, 7)


def hooked():
    convolution = nn.Conv1d(2, 2, 3)
    convolution.register_forward_hook(lambda module, inputs, output: 2 * output)
    return convolution


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        (
            Causal(2, 2, 3),
            {"example": torch.ones(1, 2, 9)},
            r"'1' \(Causal\) .* forward of its own",
        ),
        (nn.LazyConv1d(2, 3), {}, "'1' .* no weights before its first call"),
        (hooked(), {"example": torch.ones(1, 2, 9), "preserve": True}, "'1' .* forward hooks"),
        (nn.ReLU(), {"preserve": True}, "preserve needs example="),
        (nn.ReLU(), {"example": torch.ones(1, 2, 9), "preserve": True, "learn": "lam"}, "learn"),
        (nn.ReLU(), {"example": torch.full((1, 2, 9), torch.nan)}, "example gives NaN"),
    ],
)
def test_a_refusal_names_its_cause_and_changes_nothing(second, options, message):
    model = nn.Sequential(nn.Conv1d(2, 2, 3), second)
    with pytest.raises(ValueError, match=message):
        replace_convolutions(model, **options)
    assert not layers_of(model)
