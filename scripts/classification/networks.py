"""A small ResNet (He et al., 2016), with three kinds of first layer."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchcsc import MaskedCSC
from torchcsc.dictionary import random_filters
from torchcsc.ops.scales import unit_norm
from torchcsc.ops.shrinkage import soft_threshold

FILTERS, WIDTH, STRIDE = 32, 5, 2
LAM, ITERATIONS = 0.1, 3  # in training


class Thresholded(nn.Module):
    """A convolution and a soft threshold, with filters of unit norm as in the sparse layer."""

    def __init__(self) -> None:
        super().__init__()
        self.weight = nn.Parameter(random_filters(3, FILTERS, WIDTH))

    def forward(self, images: Tensor, lam: float = LAM) -> Tensor:
        responses = functional.conv2d(images, unit_norm(self.weight), None, STRIDE, WIDTH // 2)
        return soft_threshold(responses, lam)


def convolution() -> nn.Conv2d:
    return nn.Conv2d(3, FILTERS, WIDTH, STRIDE, WIDTH // 2, bias=False)


def sparse_coding() -> MaskedCSC:
    return MaskedCSC(
        random_filters(3, FILTERS, WIDTH),
        LAM,
        iterations=ITERATIONS,
        method="fista",
        learn=["dictionary"],
        unit_norm=True,
        stride=STRIDE,
    )


FIRST_LAYERS = {"convolution": convolution, "threshold": Thresholded, "sparse": sparse_coding}


class Residual(nn.Sequential):
    def __init__(self, channels: int) -> None:
        super().__init__(_block(channels, channels), _block(channels, channels))

    def forward(self, features: Tensor) -> Tensor:
        return features + super().forward(features)


class ResNet(nn.Module):
    """``first`` is one of ``FIRST_LAYERS``, and ``classify`` runs the rest on its output."""

    def __init__(self, kind: str) -> None:
        super().__init__()
        # The rest is drawn first, so that with one seed it starts alike for every kind.
        self.rest = nn.Sequential(
            *(nn.BatchNorm2d(FILTERS), nn.ReLU(inplace=True)),
            *(_block(FILTERS, 64, stride=2), Residual(64)),
            *(_block(64, 128, stride=2), Residual(128)),
            *(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(128, 10)),
        )
        self.rest.to(memory_format=torch.channels_last)
        self.first = FIRST_LAYERS[kind]()

    def classify(self, features: Tensor) -> Tensor:
        """Return the logits. For speed they are computed in bfloat16, with the channels last."""
        features = features.to(torch.bfloat16, memory_format=torch.channels_last)
        with torch.autocast(features.device.type, torch.bfloat16):
            return self.rest(features).float()


def _block(inputs: int, outputs: int, stride: int = 1) -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, 3, stride, padding=1, bias=False),
        nn.BatchNorm2d(outputs),
        nn.ReLU(inplace=True),
    )
