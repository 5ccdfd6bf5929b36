"""Grain: a sensor's noise after a camera has demosaiced, denoised and sharpened it.

The steps are those of Brooks et al. (2019), followed by a camera's own noise reduction, which takes
most from the finest detail and from colour. What is left is several pixels wide.
"""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from torchcsc.ops.colour import opponent
from torchcsc.ops.differences import gradients
from torchcsc.ops.fourier import convolve, laplacian_response
from torchcsc.ops.tone import ToneCurve
from torchcsc.simulate.sampling import log_uniform


def random_grain(clean: Tensor, random: Generator) -> Tensor:
    """Return the grain of sRGB ``(C, H, W)``, with a standard deviation of 1 in brightness."""
    scene = clean.expand(3, -1, -1).clamp(0, 1)[None]
    noise = _sensor_noise(scene, random)
    if random.random() < 0.85:
        noise = _after_noise_reduction(noise, scene, random)
    if random.random() < 0.6:  # Unsharp masking.
        brightness = noise.mean(1, keepdim=True)
        detail = brightness - smoothed(brightness, random.uniform(0.7, 2))
        noise = noise + random.uniform(0, 2) * detail
    brightness = noise[0].mean(0, keepdim=True)
    return (noise[0] if len(clean) == 3 else brightness) / brightness.std()


def smoothed(images: Tensor, sigma: float) -> Tensor:
    """Blur a periodic batch with the discrete Gaussian."""
    return convolve(images, (-(sigma**2) / 2 * laplacian_response(images)).exp())


def demosaiced(light: Tensor, random: Generator) -> Tensor:
    """Sample an RGB image through a Bayer filter, and interpolate it bilinearly."""
    rows, columns = ((torch.arange(n) + int(random.integers(2))) % 2 for n in light.shape[1:])
    seen = (rows[:, None] + columns == torch.arange(3).view(3, 1, 1)).float()
    tent = torch.tensor([1.0, 2, 1])
    tent = torch.outer(tent, tent).expand(3, 1, 3, 3)
    total, count = (functional.conv2d(x, tent, padding=1, groups=3) for x in (light * seen, seen))
    return torch.where(seen > 0, light, total / count)


def _sensor_noise(scene: Tensor, random: Generator) -> Tensor:
    """Return shot and read noise after white balance, demosaicing, saturation and encoding."""
    tone = ToneCurve()
    gains = torch.tensor([random.uniform(1, 2.4), 1, random.uniform(1, 2.4)]).view(3, 1, 1)
    variance = gains * scene[0] ** 2.2 + gains**2 * log_uniform(0.001, 0.1, random)
    normal = torch.from_numpy(random.standard_normal(variance.shape, dtype=np.float32))
    noise = demosaiced(variance.sqrt() * normal, random)[None]
    # A good demosaicer takes the finest detail of each colour for brightness.
    detail = noise - smoothed(noise, 1)
    noise = noise + random.random() * (detail.sum(1, keepdim=True) - detail)
    noise = torch.lerp(noise.mean(1, keepdim=True), noise, random.uniform(1, 2))
    # Cameras hold the shadows down, so their curves are less steep there than that of sRGB.
    noise = noise / tone.slope(scene.clamp_min(random.uniform(0.05, 0.4)))
    # Their curves also have a shoulder, on which the highlights lose their noise.
    return noise * (1 - random.uniform(0, 0.9) * scene ** random.uniform(1.5, 4))


def _after_noise_reduction(noise: Tensor, scene: Tensor, random: Generator) -> Tensor:
    """Smooth brightness a little and colour more, but spare the edges and the strongest specks."""
    width = log_uniform(0.5, 2.5, random)
    widths = width, width * log_uniform(1, 5, random)
    edges = smoothed(gradients(scene.mean(1, keepdim=True)).abs().sum(1, keepdim=True), 1.5)
    spared = random.random() * edges / (edges + log_uniform(0.02, 0.3, random))
    parts = []
    for part, sigma in zip(opponent(noise).split([1, 2], dim=1), widths, strict=True):
        coarse = smoothed(part, sigma)
        threshold = random.uniform(1, 4) * float((part - coarse).std())
        left = functional.softshrink(part - coarse, threshold)
        share = torch.lerp(spared, torch.ones(()), log_uniform(0.02, 0.6, random))
        parts.append(coarse + torch.lerp(left, part - coarse, share))
        spared = spared / 3
    parts[1] = parts[1] * log_uniform(0.4, 1.5, random)
    return opponent(torch.cat(parts, dim=1), inverse=True)
