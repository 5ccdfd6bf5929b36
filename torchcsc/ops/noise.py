"""Estimating the standard deviation of white noise in a blurred photograph."""

import torch
from torch import Tensor
from torch.nn import functional

from torchcsc import checks
from torchcsc.ops.statistics import magnitude
from torchcsc.runtime import full_precision

PATCH = 8
MOST_PATCHES = 20000
BANDS = 12  # DCT bands that count as holding noise alone


def estimate_noise(image: Tensor, mask: Tensor | None = None) -> Tensor:
    """The noise of each image in ``(batch, channels, height, width)``, as ``(batch,)``.

    It is measured in the highest DCT bands of 8×8 patches, and only in the half of the patches
    whose middle bands are calmest. Noise in one band is independent of that in the others, so the
    choice rejects texture without biasing the estimate. Noise that is not white, as after JPEG
    compression or demosaicing, comes out too low.

    Example:
        >>> round(float(estimate_noise(0.5 + 0.02 * torch.randn(1, 1, 256, 256))), 3)
        0.02
    """
    given, image = image, checks.batched("image", image, 2)
    image, mask = checks.observed("image", image, mask)
    with full_precision(image.device):
        noise = measure_noise(image, mask)
    return noise if given.ndim == 4 else noise.squeeze(0)


def measure_noise(image: Tensor, mask: Tensor | None) -> Tensor:
    """Do the work of ``estimate_noise``, on checked arguments."""
    observed = None if mask is None else (mask > 0).expand_as(image)
    estimates = [
        _measure(image[i], None if observed is None else observed[i]) for i in range(len(image))
    ]
    return torch.stack(estimates) if estimates else image.new_zeros(0)


def _measure(image: Tensor, observed: Tensor | None) -> Tensor:
    stride = max(2, int((image.numel() / MOST_PATCHES) ** 0.5))
    # Smaller patches where few large ones are free of holes.
    for size in (PATCH, 4, 2):
        if min(image.shape[1:]) < size:
            continue
        patches = patches_of(image, size, stride)
        if observed is not None:
            patches = patches[patches_of(observed, size, stride).all(1)]
        if len(patches) >= (64 if size > 2 else 1):
            return _from_patches(patches, size)
    return image.new_zeros(())


def patches_of(image: Tensor, size: int, stride: int) -> Tensor:
    return image.unfold(1, size, stride).unfold(2, size, stride).reshape(-1, size * size)


def band_energies(patches: Tensor, size: int) -> Tensor:
    """Return each flattened patch's squared DCT, highest frequencies first, without its mean."""
    index = torch.arange(size, device=patches.device, dtype=patches.dtype)
    cosines = functional.normalize(torch.cos(index[:, None] * (index + 0.5) * torch.pi / size))
    order = ((index[:, None] + 0.5) * (index + 0.5)).flatten().argsort(descending=True, stable=True)
    patches = patches - patches[:, :1]
    return (patches @ torch.kron(cosines, cosines)[order[:-1]].T).square()


def _from_patches(patches: Tensor, size: int) -> Tensor:
    unit = magnitude(patches[None]).reshape(())
    energy = band_energies(patches / unit, size)
    count = min(BANDS, max(size * size // 5, 1))
    high, middle = energy[:, :count].mean(1), energy[:, count : 3 * count].mean(1)
    # Clipped or painted areas have no noise, and say nothing about the rest.
    varied = middle > 0
    if 10 * varied.sum() < len(varied):
        return patches.new_zeros(())
    high, middle = high[varied], middle[varied]
    return unit * (high[middle <= middle.median()].mean() + torch.finfo(high.dtype).tiny).sqrt()
