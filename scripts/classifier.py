"""Train a small classifier with convolutions and with sparse coding layers, and add noise.

The images are scikit-learn's 1,797 handwritten digits of 8×8, by Alpaydin and Kaynak.
"""

import argparse

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

from torchcsc import MaskedCSC, replace_convolutions

LAM, RAISED, NOISES = 0.1, (1, 2, 4), (0, 0.2, 0.4)


def network() -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(1, 16, 3, padding=1), nn.BatchNorm2d(16), nn.ReLU()),
        *(nn.Conv2d(16, 32, 3, stride=2, padding=1), nn.BatchNorm2d(32), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(32 * 4 * 4, 10)),
    )


def train(model: nn.Module, images: Tensor, labels: Tensor, epochs: int) -> None:
    optimiser = torch.optim.Adam(model.parameters())
    for epoch in range(epochs):
        optimiser.param_groups[0]["lr"] = 0.005 * (1 - epoch / epochs)
        for batch in torch.randperm(len(images)).split(50):
            optimiser.zero_grad()
            nn.functional.cross_entropy(model(images[batch]), labels[batch]).backward()
            optimiser.step()
    model.eval()


@torch.no_grad()
def accuracies(model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
    noise = torch.randn(images.shape, generator=torch.Generator().manual_seed(0))
    guesses = torch.stack([model(images + level * noise).argmax(1) for level in NOISES])
    return (guesses == labels).float().mean(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=12)
    parser.add_argument("--seeds", type=int, default=3, help="runs to average")
    options, digits = parser.parse_args(), load_digits()
    images, labels = torch.tensor(digits.images[:, None] / 16).float(), torch.tensor(digits.target)
    seen, unseen = (images[:1200], labels[:1200]), (images[1200:], labels[1200:])
    rows: dict[str, list[Tensor]] = {}
    for seed in range(options.seeds):
        torch.manual_seed(seed)
        plain, sparse = network(), network()
        replace_convolutions(sparse, lam=LAM, unit_norm=True)
        for model in (plain, sparse):
            train(model, *seen, options.epochs)
        rows.setdefault("`Conv2d`", []).append(accuracies(plain, *unseen))
        for factor in RAISED:
            for layer in sparse.modules():
                if isinstance(layer, MaskedCSC):
                    layer.lam = factor * LAM
            name = f"`MaskedCSC`, λ = {factor * LAM:g}"
            rows.setdefault(name, []).append(accuracies(sparse, *unseen))
    print("| layers |", *(f"noise {level} |" for level in NOISES))
    print("|---" * (1 + len(NOISES)) + "|")
    for name, runs in rows.items():
        print(f"| {name} |", *(f"{x:.1%} |" for x in torch.stack(runs).mean(0)))


if __name__ == "__main__":
    main()
