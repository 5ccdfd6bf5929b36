"""Random PSFs of cameras. Each is a ``(size, size)`` tensor that sums to 1."""

import math

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from torchcsc.ops.scales import centred
from torchcsc.physics import Blur, Downsample, Mosaic
from torchcsc.psf.builders import disk_psf, gaussian_psf, motion_psf
from torchcsc.simulate.sampling import one_of


def random_psf(size: int, random: Generator) -> Tensor:
    """Return a Gaussian, a disk, a straight motion blur or a camera shake."""
    if size == 1:
        return torch.ones(1, 1)
    kind = random.choice(4, p=[0.55, 0.15, 0.1, 0.2] if size <= 11 else [0.1, 0.08, 0.12, 0.7])
    if kind == 0:
        psf = gaussian_psf(random.uniform(0.06 if size <= 7 else 0.1, 0.2) * size, size)
    elif kind == 1:
        psf = disk_psf(random.uniform(0.15, 0.4) * size)
    elif kind == 2:
        psf = motion_psf(random.uniform(0.4, 1) * (size - 2), random.uniform(0, 180))
    else:
        psf = random_shake(size, random)
    return centred(psf.shape, (size, size)).pad(psf)


def varied_psf(width: int, random: Generator) -> Tensor:
    """Return a ``random_psf`` that may also be off centre, stretched or ringed by a halo."""
    slack = 2 * int(random.integers(width // 8 + 1)) * (random.random() < 0.3)
    psf = random_psf(width - slack, random)
    if width > 1 and random.random() < 0.2:
        psf = warped(psf, random.uniform(0.5, 1, 2), random.uniform(0, math.pi))
    if width > 1 and random.random() < 0.15:
        psf = torch.lerp(psf, gaussian_psf(len(psf) / 5, len(psf)), random.uniform(0, 0.5))
    top, left = (int(x) for x in random.integers(slack + 1, size=2))
    return functional.pad(psf, (left, slack - left, top, slack - top))


def inexact_psf(psf: Tensor, random: Generator) -> Tensor:
    """Return ``psf`` with the errors of a guess, a measurement or a blind estimate."""
    amount = random.uniform(0.15, 1)
    if random.random() < 0.6:
        zoom = np.exp(amount * (random.uniform(-0.18, 0.18) + random.normal(0, 0.03, 2)))
        return warped(psf, zoom, amount * random.normal(0, 0.06))
    lens = gaussian_psf(0.3 + 0.4 * amount * random.random(), 3)
    psf = functional.conv2d(psf[None], lens[None, None], padding=1)[0]
    speckle = torch.from_numpy(random.standard_normal(psf.shape, dtype=np.float32))
    psf = psf * (1 + 0.25 * amount * speckle).clamp_min(0.1)
    psf = psf * (psf > 0.1 * amount * random.random() * psf.max())
    return psf / psf.sum()


def random_shake(size: int, random: Generator) -> Tensor:
    """Return the blur of a camera whose velocity takes a random walk."""
    velocity = random.normal(size=(256, 2)).cumsum(0) * random.uniform(0.03, 0.3)
    velocity += random.normal(size=2)
    velocity -= velocity.mean(0) * random.random()
    return _rendered(velocity.cumsum(0), size, random)


def random_tremor(size: int, random: Generator) -> Tensor:
    """Return the blur of a camera that oscillates, so that its trajectory has loops."""
    harmonics = np.arange(1, 6)
    phases = np.pi * np.linspace(0, 1, 256)[:, None, None] * harmonics
    waves = np.cos(phases + random.uniform(0, 2 * np.pi, (2, 5)))
    return _rendered((waves * random.normal(size=(2, 5)) / harmonics**1.3).sum(2), size, random)


def _rendered(path: np.ndarray, size: int, random: Generator) -> Tensor:
    """Draw a ``(points, 2)`` trajectory as a slightly soft lens would show it."""
    path = path - path.mean(0)
    path *= max(size // 2 - 1, 0.5) * random.uniform(0.6, 1) / np.abs(path).max()
    distance = np.abs(path[:, :, None] - (np.arange(size) - size // 2))
    rows, columns = np.maximum(1 - distance, 0).transpose(1, 0, 2)
    trace = torch.from_numpy(rows.T @ columns).float()
    lens = gaussian_psf(random.uniform(0.15, 0.6), 3)
    psf = functional.conv2d(trace[None], lens[None, None], padding=1)[0]
    return psf / psf.sum()


def warped(psf: Tensor, zoom: np.ndarray, angle: float) -> Tensor:
    """Return the PSF stretched by a factor for each axis, and turned by ``angle`` radians."""
    cos, sin = math.cos(angle), math.sin(angle)
    matrix = torch.tensor(np.array([[cos, -sin, 0], [sin, cos, 0]]) / zoom[:, None]).float()
    places = functional.affine_grid(matrix[None], [1, 1, *psf.shape], align_corners=False)
    warped = functional.grid_sample(psf[None, None], places, align_corners=False)[0, 0]
    return warped / warped.sum() if warped.sum() > 0 else psf


def random_sampling(random: Generator) -> Blur:
    """Return a reduction in size or a colour mosaic, most often with its usual PSF."""
    usual = random.random() < 0.8
    if random.random() < 0.58:
        return Mosaic("RGGB", None if usual else varied_psf(int(random.choice([5, 7, 11])), random))
    factor = one_of({2: 40, 3: 30, 4: 30}, random)
    return Downsample(factor, None if usual else varied_psf(4 * factor + 1, random))
