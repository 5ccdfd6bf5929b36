import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torchvision.models import resnet18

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
