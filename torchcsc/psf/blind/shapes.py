"""Measuring, moving and comparing PSFs, each an ``(h, w)`` tensor that sums to 1."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from torchcsc.ops.sampling import cubic_kernel
from torchcsc.ops.scales import centred

FAINT = 0.005  # the share of a PSF that may lie beyond each end of its extent


def centroid(psf: Tensor) -> Tensor:
    """Return the centre of mass, in pixels down and across from the origin."""
    return torch.stack([psf.sum(1 - axis) @ _offsets(psf, axis) for axis in (0, 1)])


def covariance(psf: Tensor) -> Tensor:
    offsets = torch.cartesian_prod(_offsets(psf, 0), _offsets(psf, 1)) - centroid(psf)
    return offsets.T @ (psf.reshape(-1, 1) * offsets)


def radius(psf: Tensor) -> Tensor:
    """Return the root mean square distance from the centroid."""
    return (covariance(psf).diagonal().sum() + 1e-6).sqrt()


def reach(psf: Tensor) -> list[float]:
    """Return how far the PSF extends from its centroid, down and across, without faint ends."""
    found, psf = [], psf.cpu()
    for axis, middle in enumerate(centroid(psf)):
        profile = psf.sum(1 - axis)
        total = profile.cumsum(0)
        within = (total > FAINT) & (total - profile < 1 - FAINT)
        found.append(float((_offsets(psf, axis) - middle)[within].abs().max()))
    return found


def resampled(psf: Tensor, zoom: float, size: list[int]) -> Tensor:
    """Return the PSF centred and enlarged by ``zoom``. At a zoom of 1 it moves by whole pixels."""
    # Apple's MPS has neither bicubic sampling nor its gradient, and a PSF is small.
    device, psf = psf.device, psf.cpu()
    middle = centroid(psf).round() if zoom == 1 else centroid(psf)
    places = []
    for axis, count in enumerate(size):
        steps = torch.arange(count, device=psf.device, dtype=psf.dtype) - count // 2
        index = steps / zoom + middle[axis] + psf.shape[axis] // 2
        places.append((2 * index + 1) / psf.shape[axis] - 1)
    grid = torch.stack(torch.meshgrid(places[1], places[0], indexing="xy"), dim=-1)
    mode = "nearest" if zoom == 1 else "bicubic"
    moved = functional.grid_sample(psf[None, None], grid[None], mode, align_corners=False)[0, 0]
    moved = moved.relu() + 1e-12
    return (moved / moved.sum()).to(device)


def downsampled(psf: Tensor, factor: float) -> Tensor:
    """Return the PSF of an image that is smaller by ``factor``, free of aliasing."""

    def weights(axis: int) -> Tensor:
        reach = int(psf.shape[axis] // 2 / factor) + 1
        places = torch.arange(-reach, reach + 1, device=psf.device, dtype=psf.dtype)
        return cubic_kernel(places[:, None] - _offsets(psf, axis) / factor)

    small = (weights(0) @ psf @ weights(1).T).relu()
    return small / small.sum()


def deconvolved(psf: Tensor, blur: Tensor) -> Tensor:
    """Deconvolve the PSF by a small symmetric ``blur``. A thinner PSF hardly changes.

    The steps are those of Richardson (1972) and Lucy (1974), which keep it non-negative.
    """

    def blurred(x: Tensor) -> Tensor:
        return functional.conv2d(x[None], blur.to(x)[None, None], padding="same")[0]

    thinner = psf
    for _ in range(30):
        thinner = thinner * blurred(psf / (blurred(thinner) + 1e-12))
    return thinner / thinner.sum()


def stacked(psfs: Sequence[Tensor]) -> Tensor:
    """Return ``(count, h, w)``: the PSFs padded to one size, with their origins in its middle."""
    size = [max(psf.shape[axis] for psf in psfs) for axis in (0, 1)]
    return torch.stack([centred(psf.shape, size).pad(psf) for psf in psfs])


def mismatch(psf: Tensor, truth: Tensor, shrink: float = 1.0) -> Tensor:
    """Estimate the squared error added by restoring with ``psf`` for ``truth``, at the best shift.

    ``psf`` may have pixels that are ``shrink`` times as wide as those of ``truth``.
    """
    count = max(*psf.shape, round(max(truth.shape) / shrink)) + 12
    angles = 2 * torch.pi * torch.fft.fftfreq(count, device=psf.device, dtype=psf.dtype)

    def waves(places: Tensor) -> Tensor:
        return torch.exp(-1j * torch.outer(angles, places))

    def response(kernel: Tensor, spacing: float) -> Tensor:
        middle = centroid(kernel.detach())
        down, across = (waves((_offsets(kernel, a) - middle[a]) * spacing) for a in (0, 1))
        return down @ kernel.to(down.dtype) @ across.T

    ours, theirs = response(psf, 1), response(truth, 1 / shrink)
    detail = 0.01 / (angles[:, None].square() + angles.square() + 0.02) ** 1.3
    weight = (detail / (theirs.abs().square() + 1e-4 / detail) + 0.003) / count**2
    shifts = waves(torch.linspace(-2, 2, 41, device=psf.device, dtype=psf.dtype))
    agreement = (shifts.T @ (weight * theirs * ours.detach().conj()) @ shifts).real
    down, across = divmod(int(agreement.argmax()), len(agreement))
    error = ours - theirs * torch.outer(shifts[:, down], shifts[:, across])
    return (weight * (error.real.square() + error.imag.square())).sum()


def _offsets(psf: Tensor, axis: int) -> Tensor:
    return torch.arange(psf.shape[axis], device=psf.device, dtype=psf.dtype) - psf.shape[axis] // 2
