"""Photographs for the blind search: sharp, evenly blurred, or blurred differently in parts."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from torchcsc.ops.fourier import convolve, spectrum
from torchcsc.ops.scales import centred
from torchcsc.ops.tone import ToneCurve
from torchcsc.psf.builders import gaussian_psf, motion_psf
from torchcsc.simulate.blurs import random_tremor, varied_psf, warped
from torchcsc.simulate.cameras import Camera
from torchcsc.simulate.sampling import one_of
from torchcsc.simulate.scenes import random_overlay, random_scene

UNIFORMITIES = {"even": 66, "rotation": 26, "subject": 8}


class Shaken(NamedTuple):
    """Images ``(channels, height, width)`` with white at 1.

    ``sharp`` and ``clean`` are periodic and reach beyond the frame, which is their centre.
    """

    sharp: Tensor
    clean: Tensor  # blurred, but free of noise
    stored: Tensor  # the frame, as the camera's file holds it
    psf: Tensor  # in the middle of the frame
    noise: float  # the standard deviation of the brightness
    uniformity: str


def random_camera_blur(width: int, random: Generator) -> Tensor:
    """Return a shake or a lens's blur. A wide one may have the softness of a lens as well."""
    psf = (random_tremor if width >= 11 and random.random() < 0.45 else varied_psf)(width, random)
    if width > 11 and random.random() < 0.4:
        lens = gaussian_psf(random.uniform(0.4, 1.1), 5)
        psf = functional.conv2d(psf[None], lens[None, None], padding=4)[0]
    return psf


def quiet_camera(random: Generator) -> Camera:
    """Draw a camera whose noise is weak enough to leave the PSF recoverable."""
    camera = Camera.sample(True, random)
    noise = min(camera.noise, random.uniform(0.002, 0.025))
    return camera._replace(noise=noise, wrong_psf=False, holes=False, stuck=0)


def random_shaken(photo: Tensor, size: int, width: int, random: Generator) -> Shaken:
    """Photograph a frame of about ``size`` pixels through a blur of ``width``, which may be 1."""
    psf, camera = random_camera_blur(width, random), quiet_camera(random)
    if width == 1 and random.random() < 0.4:  # Many sharp pictures have been freed of noise.
        camera = camera._replace(noise=0)
    uniformity = one_of(UNIFORMITIES, random) if width >= 7 else "even"
    if uniformity == "subject":
        psf = motion_psf(random.uniform(0.6, 1) * width, random.uniform(0, 180))
    extent = size + max(psf.shape) - 1
    sharp = random_scene(photo, extent, random.random() < 0.3, camera.lighting, random).crop
    tone = ToneCurve(camera.gamma)
    clean = tone.encode(_blurred(tone.linearise(sharp), psf, uniformity, random))
    frame = centred((size, size), (extent, extent))
    seen = frame.crop(clean)
    if width > 1 and camera.overlay and random.random() < 0.5:
        pasted, covered = random_overlay(frame.crop(sharp), random)
        seen = pasted.where(covered, seen) if pasted.std() == 0 else seen
    stored, noise = camera.record(seen, random)
    level = float(noise.mean(0).std())
    return Shaken(sharp.clamp(0, 1), clean.clamp(0, 1), stored, psf, level, uniformity)


def _blurred(light: Tensor, psf: Tensor, uniformity: str, random: Generator) -> Tensor:
    """Blur evenly, or blend two blurs along a random direction."""

    def with_psf(kernel: Tensor) -> Tensor:
        return convolve(light[None], spectrum(kernel, light.shape[1:]))[0]

    if uniformity == "even":
        return with_psf(psf)
    places, angle = torch.linspace(-1, 1, light.shape[1]), random.uniform(0, 2 * math.pi)
    ramp = places[:, None] * math.sin(angle) + places * math.cos(angle)
    if uniformity == "subject":
        return torch.lerp(light, with_psf(psf), (20 * ramp + random.uniform(-8, 12)).sigmoid())
    # A camera that turns about its axis stretches and turns the PSF from side to side.
    amount = random.uniform(0.03, 0.15)
    stretch, turn = random.normal(0, amount, 2), random.normal(0, amount)
    left, right = (with_psf(warped(psf, np.exp(side * stretch), side * turn)) for side in (-1, 1))
    middle = with_psf(psf)
    return torch.lerp(middle, right.where(ramp > 0, left), ramp.abs().clamp_max(1))
