"""CIFAR-10 (Krizhevsky, 2009), and the corruptions that it is tested under."""

import io
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torchvision.datasets import CIFAR10


class Labelled(NamedTuple):
    pixels: Tensor  # (count, 3, 32, 32), of 8 bits
    labels: Tensor


class Corrupted(NamedTuple):
    images: Tensor  # zero, which is mid-grey, where pixels are missing
    mask: Tensor | None  # (count, 1, 32, 32)


class Corruption(NamedTuple):
    """White Gaussian noise, which is not clipped, or a share of the pixels missing at random."""

    noise: float = 0
    missing: float = 0

    def __str__(self) -> str:
        if self.missing:
            return f"{100 * self.missing:g} % missing"
        return f"noise {self.noise:g}" if self.noise else "clean"

    def apply(self, pixels: Tensor, seed: int) -> Corrupted:
        images, generator = centred(pixels), torch.Generator().manual_seed(seed)
        images = images + self.noise * torch.randn(images.shape, generator=generator)
        if not self.missing:
            return Corrupted(images, None)
        mask = (torch.rand(images[:, :1].shape, generator=generator) >= self.missing).float()
        return Corrupted(images * mask, mask)


def centred(pixels: Tensor) -> Tensor:
    """Convert 8-bit pixels to the range from −0.5 to 0.5."""
    return pixels / 255 - 0.5


def read(folder: Path, train: bool) -> Labelled:
    """Read the training or the test images from either layout that classifier.py describes."""
    archive = folder / ("train.npz" if train else "test.npz")
    if archive.exists():
        with np.load(archive) as file:
            jpegs, labels = np.split(file["jpegs"], file["ends"][:-1]), file["labels"]
        decoded = (Image.open(io.BytesIO(jpeg.tobytes())).convert("RGB") for jpeg in jpegs)
        pixels = np.stack([np.asarray(image) for image in decoded])
    elif (folder / CIFAR10.base_folder).is_dir():
        images = CIFAR10(folder, train)
        pixels, labels = images.data, images.targets
    else:
        raise FileNotFoundError(f"{folder} holds neither {CIFAR10.base_folder} nor {archive.name}")
    return Labelled(torch.tensor(pixels).permute(0, 3, 1, 2), torch.tensor(labels).long())


def hold_out(images: Labelled) -> tuple[Labelled, Labelled]:
    """Shuffle the images, and return those to train on and the twenty-fifth that is held out."""
    order = torch.randperm(len(images.labels), generator=torch.Generator().manual_seed(0))
    count = len(order) // 25
    kept, held = (Labelled(*(x[part] for x in images)) for part in (order[count:], order[:count]))
    return kept, held
