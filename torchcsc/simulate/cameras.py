"""Sensor noise, demosaicing, compression and missing pixels, applied to a blurred scene."""

import io
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from torchcsc.ops.fourier import convolve, spectrum
from torchcsc.ops.tone import ToneCurve
from torchcsc.psf.builders import gaussian_psf
from torchcsc.simulate.grain import demosaiced, random_grain
from torchcsc.simulate.sampling import log_uniform, one_of

LIGHTINGS = {"plain": 62, "on white": 18, "lamps": 8, "overexposed": 5, "dark field": 7}
OVERLAYS = 0.1  # the share of blurred photographs that have something sharp in them


class Camera(NamedTuple):
    """The degradation parameters of one simulated photograph, and what the model is told."""

    noise: float  # the approximate standard deviation, with white at 1
    noise_kind: str = "white"  # or "shot", "mosaic", "correlated", "grey", "grain"
    file: str = "floats"  # or "bytes", "JPEG", "WEBP"
    quality: int = 90
    lighting: str = "plain"
    gamma: float = 1.0  # The blur acts on the stored values raised to this power.
    linear_light: bool = False  # The model is told to undo the sRGB curve.
    stated: bool = False  # The model is told the noise level.
    wrong_psf: bool = False  # The model is given an inexact PSF.
    stuck: float = 0.0  # the share of pixels that are stuck at one value
    holes: bool = False
    overlay: bool = False  # Something sharp, such as a caption, is pasted over the blurred image.

    @classmethod
    def sample(cls, blurred: bool, random: Generator, overlays: float = OVERLAYS) -> Self:
        """Draw a random camera for a deblurring problem, or else for a denoising problem."""

        def chance(share: float) -> bool:
            return bool(random.random() < share)

        stated = chance(0.2 if blurred else 0.55)
        noise = float(np.exp(random.triangular(*np.log([0.001, 0.008, 0.07]))))
        if not blurred and chance(0.85 if stated else 0.4):
            noise = random.triangular(0.01, 0.1, 0.22 if chance(0.4) else 0.13)
        elif stated:
            noise *= 1.6
        lighting = one_of(LIGHTINGS, random)
        lighting = "plain" if stated and chance(0.7) else lighting
        saturates = lighting in ("lamps", "overexposed")
        linear = blurred and chance(0.9 if saturates else 0.06 if stated else 0.28)
        gamma = (random.uniform(1.7, 2.7) if chance(0.3) and not stated else 2.4) if linear else 1
        holes = chance(0.05 if blurred else 0.12)
        if stated:
            file = "bytes" if saturates or (noise > 0.003 and chance(0.2)) else "floats"
            return cls(noise, "white", file, 0, lighting, gamma, linear, True, holes=holes)
        kind = one_of({"white": 47, "shot": 15, "mosaic": 19, "correlated": 14, "grey": 5}, random)
        file = one_of({"floats": 9, "bytes": 29, "JPEG": 57, "WEBP": 5}, random)
        if linear and chance(0.45):  # This is what most real cameras do.
            kind, file = "mosaic", one_of({"bytes": 20, "JPEG": 80}, random)
        if lighting == "dark field" and chance(0.7):
            kind, noise, file = "shot", 2.5 * noise, one_of({"floats": 70, "bytes": 30}, random)
        return cls(
            noise=0 if file != "floats" and chance(0.16 if blurred else 0.35) else noise,
            noise_kind=kind,
            file="bytes" if saturates and file == "floats" else file,
            quality=int(random.triangular(40, 95, 100) if chance(0.6) else random.integers(80, 99)),
            lighting=lighting,
            gamma=gamma,
            linear_light=chance(0.9) if linear else blurred and chance(0.03),
            wrong_psf=blurred and chance(0.3),
            stuck=log_uniform(2e-4, 5e-3, random) if chance(0.07) else 0,
            holes=holes,
            overlay=blurred and chance(overlays),
        )

    @classmethod
    def sample_for(cls, mosaic: bool, random: Generator) -> Self:
        """Draw a camera whose image is reduced in size, or else is a raw colour mosaic."""
        if random.random() < 0.6:
            return cls(0, file="bytes")
        noise, stated = log_uniform(0.001, 0.04, random), bool(random.random() < 0.2)
        kind = "white" if stated else one_of({"white": 60, "shot": 40}, random)
        file = "bytes" if stated or mosaic else one_of({"bytes": 40, "JPEG": 60}, random)
        quality = int(random.triangular(60, 92, 100))
        return cls(noise, kind, file, quality, stated=stated, holes=bool(random.random() < 0.05))

    def record(self, clean: Tensor, random: Generator) -> tuple[Tensor, Tensor]:
        """Return the stored image and its noise. Clipping and stuck pixels are not noise."""
        noisy = self._with_noise(clean, random)
        stuck = torch.from_numpy(random.random((random.choice([1, len(clean)]), *clean.shape[1:])))
        stuck = stuck < self.stuck
        value = float(random.choice([1, 1, 0, random.random()]))
        stored = self._stored(torch.where(stuck, value, noisy), random)
        limited = clean if self.file == "floats" else clean.clamp(0, 1)
        return stored, torch.where(stuck, 0, stored - limited)

    def _with_noise(self, clean: Tensor, random: Generator) -> Tensor:
        normal = torch.from_numpy(random.standard_normal(clean.shape, dtype=np.float32))
        if self.noise_kind == "white" or self.noise == 0:
            return clean + self.noise * normal
        if self.noise_kind == "grain":
            return clean + self.noise * random_grain(clean, random)
        if self.noise_kind == "grey":  # A grey picture that was tinted has this.
            return clean + self.noise * torch.lerp(normal[:1], normal, 0.2 * random.random())
        if self.noise_kind == "correlated":  # Resizing and noise reduction cause this.
            shared = normal.mean(0, keepdim=True)
            widths = random.uniform(0.4, 1), log_uniform(0.5, 3, random)
            parts = [
                convolve(x[None], spectrum(gaussian_psf(width), x.shape[1:]))[0]
                for x, width in zip((shared, normal - shared), widths, strict=True)
            ]
            normal = parts[0] + random.uniform(0, 3) * parts[1]
            return clean + self.noise * normal / normal.std()
        raw = self.gamma == 1 and (self.lighting == "dark field" or random.random() < 0.4)
        tone = ToneCurve(1.0, 0.0) if raw else ToneCurve()
        black, white = tone.linearise(torch.tensor([0.0, 1.0]))
        light = (tone.linearise(clean) - black) / (white - black)
        photons = 0.3 / self.noise**2
        counted = torch.from_numpy(random.poisson(photons * light.clamp(0, 2).numpy())).float()
        sensed = (counted + random.choice([0, 1, 3]) * normal) / photons
        if self.noise_kind == "mosaic" and len(clean) == 3:
            # A good demosaicer keeps some or all of the detail that a bilinear one loses.
            kept = light * random.choice([0, 0.7, 1])
            sensed = kept + demosaiced(sensed - kept, random)
        return tone.encode(sensed * (white - black) + black)

    def _stored(self, image: Tensor, random: Generator) -> Tensor:
        if self.file == "floats":
            return image
        if self.file == "bytes":
            return (image.clamp(0, 1) * 255).round() / 255
        if random.random() < 0.1:  # The image was resized after it had been compressed.
            size = [round(n * random.uniform(0.7, 1.5)) for n in image.shape[1:]]
            other = _resized(image, size).clamp(0, 1)
            error = _resized(self._compressed(other, random) - other, list(image.shape[1:]))
            return ((image + error).clamp(0, 1) * 255).round() / 255
        return self._compressed(image, random)

    def _compressed(self, image: Tensor, random: Generator) -> Tensor:
        from PIL import Image

        # Cropping and rotating shift the codec's block grid, which happens to some files only.
        top, left = random.integers(16, size=2) * (random.random() < 0.4)
        padded = functional.pad(image, (left, 0, top, 0), mode="replicate")
        samples = (padded.clamp(0, 1) * 255).round().byte().permute(1, 2, 0).squeeze(2).numpy()
        picture, file = Image.fromarray(samples), io.BytesIO()
        subsampling = int(random.choice([0, 1, 2], p=[0.2, 0.1, 0.7]))
        picture.save(file, self.file, quality=self.quality, subsampling=subsampling, method=2)
        decoded = np.atleast_3d(np.array(Image.open(file).convert(picture.mode)))
        return torch.from_numpy(decoded).permute(2, 0, 1)[:, top:, left:] / 255


def random_holes(size: Sequence[int], random: Generator) -> Tensor:
    """Return a ``(1, *size)`` mask that is zero at scattered pixels or blocks, or at wide holes."""
    if random.random() < 0.4:
        mask = torch.ones(1, *size)
        for _ in range(int(random.integers(1, 4))):
            height, width = (int(log_uniform(1.5, 0.5 * n + 2, random)) for n in size)
            top, left = random.integers(size)
            mask[:, top : top + height, left : left + width] = 0
        return mask
    block = int(random.choice([1, 1, 2, 4]))
    kept = random.random((1, *size)) > random.uniform(0.02, 0.7 / block)
    return torch.from_numpy(kept.repeat(block, 1).repeat(block, 2)[:, : size[0], : size[1]]).float()


def _resized(image: Tensor, size: list[int]) -> Tensor:
    return functional.interpolate(image[None], size, mode="bicubic", antialias=True)[0]
