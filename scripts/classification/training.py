"""Training on clean images, in the same way for every first layer."""

import sys
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional
from torch.optim.lr_scheduler import OneCycleLR
from torchvision.transforms.v2 import RandomCrop

from classification.data import Labelled, centred
from classification.networks import ResNet
from torchcsc import MaskedCSC
from torchcsc.files.atomic import atomic_write

BATCH = 128
RECONSTRUCTION_WEIGHT = 30


def trained(
    kind: str, seed: int, images: Labelled, epochs: int, folder: Path, device: torch.device
) -> ResNet:
    """Load the network from ``folder``, or else train it and store it there."""
    path = folder / f"{kind}-{epochs}-epochs-seed-{seed}.pt"
    torch.manual_seed(seed)
    network = ResNet(kind).to(device)
    if path.exists():
        network.load_state_dict(torch.load(path, map_location=device))
    else:
        print(f"training {path}", file=sys.stderr)
        train(network, images, epochs, device)
        with atomic_write(path) as temporary:
            torch.save(network.state_dict(), temporary)
    return network.eval()


def train(network: ResNet, images: Labelled, epochs: int, device: torch.device) -> None:
    """Train for one cycle, with Muon (Jordan et al., 2024) for the inner convolutions."""
    inner = [weight for weight in network.rest.parameters() if weight.ndim == 4]
    others = [x for x in network.parameters() if all(x is not weight for weight in inner)]
    matrices = [_as_matrix(weight.detach()) for weight in inner]
    optimisers = [
        torch.optim.Muon(matrices, lr=0.03, weight_decay=0.05, momentum=0.85, ns_steps=3),
        torch.optim.Adam(others, lr=0.01),
    ]
    count = len(images.labels)
    batches = [batch for _ in range(epochs) for batch in torch.randperm(count).split(BATCH)]
    schedules = [_one_cycle(optimiser, len(batches)) for optimiser in optimisers]
    for batch in batches:
        network.zero_grad()
        examples = _augmented(centred(images.pixels[batch].to(device)))
        _loss(network, examples, images.labels[batch].to(device)).backward()
        for matrix, weight in zip(matrices, inner, strict=True):
            assert weight.grad is not None
            matrix.grad = _as_matrix(weight.grad)
        for optimiser, schedule in zip(optimisers, schedules, strict=True):
            optimiser.step()
            schedule.step()


def _loss(network: ResNet, images: Tensor, labels: Tensor) -> Tensor:
    """Return the cross-entropy, plus the squared error that keeps a dictionary fit to restore."""
    if isinstance(network.first, MaskedCSC):
        solution = network.first.solve(images)
        features = solution.crop(solution.codes)
        error = functional.mse_loss(solution.reconstruct(), images)
    else:
        features, error = network.first(images), images.new_zeros(())
    entropy = functional.cross_entropy(network.classify(features), labels, label_smoothing=0.1)
    return entropy + RECONSTRUCTION_WEIGHT * error


def _augmented(images: Tensor) -> Tensor:
    """Mirror every other image, and shift the batch by up to a pixel."""
    images = images.clone()
    images[::2] = images[::2].flip(3)
    return RandomCrop(32, padding=1, padding_mode="reflect")(images).contiguous()


def _one_cycle(optimiser: torch.optim.Optimizer, steps: int) -> OneCycleLR:
    peak = optimiser.defaults["lr"]
    return OneCycleLR(
        optimiser, peak, steps, pct_start=0.1, anneal_strategy="linear", cycle_momentum=False
    )


def _as_matrix(filters: Tensor) -> Tensor:
    """View filters whose channels are last as a matrix, which is all that torch's Muon takes."""
    return filters.permute(0, 2, 3, 1).view(len(filters), -1)
