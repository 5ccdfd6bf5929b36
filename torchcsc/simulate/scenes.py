"""Sharp scenes to train on: varied crops of photographs, with drawings and lamps added."""

import string
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from torchcsc.ops.tone import ToneCurve
from torchcsc.simulate.sampling import log_uniform


class Scene(NamedTuple):
    """A sharp image in sRGB values, with white at 1 and lamps far above it."""

    crop: Tensor  # (channels, size, size)
    whole: Tensor  # a thumbnail of the whole image, whose mean and variance normalise the crop


def random_crop(image: Tensor, size: int, random: Generator) -> Tensor:
    """Return a square crop of ``(channels, height, width)``, in one of its eight orientations."""
    top, left = (int(random.integers(length - size + 1)) for length in image.shape[1:])
    crop = image[:, top : top + size, left : left + size]
    crop = crop.flip(2) if random.random() < 0.5 else crop
    return crop.rot90(int(random.integers(4)), (1, 2))


def random_scene(photo: Tensor, size: int, grey: bool, lighting: str, random: Generator) -> Scene:
    """Crop and augment a photograph. ``lighting`` is a key of ``cameras.LIGHTINGS``."""
    # Shrinking hides the photograph's own compression, and enlarging mimics a fine sensor.
    zoom = random.choice([1, random.uniform(0.5, 0.9), random.uniform(1, 2)], p=[0.5, 0.43, 0.07])
    crop = random_crop(photo, min(round(size / zoom), *photo.shape[1:]), random)
    if crop.shape[1] != size:
        crop = functional.interpolate(crop[None], size, mode="bicubic", antialias=True)[0]
    stride = max(min(photo.shape[1:]) // 40, 1)
    crop, whole = (x.expand(3, -1, -1) for x in (crop, photo[:, ::stride, ::stride]))
    if random.random() < 0.1:
        crop = _with_drawing(crop, random)
    mixing = torch.eye(3)
    if grey:
        mixing = torch.tensor([[0.299, 0.587, 0.114]])
    elif random.random() < 0.35:
        mixing = torch.lerp(torch.full((3, 3), 1 / 3), mixing, random.uniform(0.6, 2))
        mixing = mixing[random.permutation(3)] if random.random() < 0.5 else mixing
    crop, whole = (torch.einsum("dc,chw->dhw", mixing, x).clamp(0, 1) for x in (crop, whole))
    if random.random() < 0.3:
        crop, whole = _with_contrast(crop, whole, random)
    if lighting == "dark field":
        sky, glow = whole.quantile(random.uniform(0.3, 0.8)), random.uniform(0, 0.02)
        return Scene(*((x - sky).relu() + glow for x in (crop, whole)))
    if lighting == "on white":  # In documents, nothing is brighter than the paper.
        paper, curve = whole.quantile(random.uniform(0.3, 1)) + 0.02, log_uniform(0.4, 2, random)
        return Scene(*((x / paper).clamp_max(1) ** curve for x in (crop, whole)))
    if lighting == "plain":
        return Scene(crop, whole)
    tone = ToneCurve()
    exposure = log_uniform(*((0.1, 1) if lighting == "lamps" else (1.2, 4)), random)
    crop, whole = (
        tone.linearise(x) * exposure + tone.linearise(0 * x) * (1 - exposure) for x in (crop, whole)
    )
    for _ in range(int(random.integers(1, 3 + size**2 // 8000)) if lighting == "lamps" else 0):
        (top, left), (height, width) = random.integers(size, size=2), random.integers(1, 7, 2)
        tint = torch.from_numpy(random.uniform(0.4, 1, (len(crop), 1, 1)) ** random.integers(2))
        white = tone.linearise(torch.ones(()))
        crop[:, top : top + height, left : left + width] = white * log_uniform(2, 60, random) * tint
    return Scene(tone.encode(crop), tone.encode(whole))


def with_margin(scene: Scene, deepest: float, random: Generator) -> Scene:
    """Add a flat band along some sides, like the margin of a print or a window just out of view.

    Blur carries its light into the frame, and the model must learn not to answer with ringing.
    """
    crop, size = scene.crop, scene.crop.shape[1]
    shade = random.choice([random.uniform(0.6, 1), random.uniform(0, 0.2)], p=[0.7, 0.3])
    tint = random.normal(shade, random.choice([0.01, 0.15]), (len(crop), 1, 1)).clip(0, 1)
    places = torch.arange(size, dtype=crop.dtype)
    for _ in range(4):
        slant = random.normal(0, random.choice([0.01, 0.1])) * (places - size / 2)
        depth = random.uniform(0, deepest) + slant - places[:, None]
        if random.random() < 0.5:
            covered = (depth / random.uniform(1, 3)).clamp(0, 1)
            crop = torch.lerp(crop, torch.from_numpy(tint).to(crop), covered)
        crop = crop.rot90(1, (1, 2))
    return scene._replace(crop=crop)


def _with_contrast(crop: Tensor, whole: Tensor, random: Generator) -> Scene:
    """Apply a sigmoid curve, sometimes inverted, so that edges are steep on either side."""
    middle, slope = whole.quantile(random.uniform(0.2, 0.8)), log_uniform(3, 16, random)
    slope *= -1 if random.random() < 0.25 else 1
    return Scene(*(((x - middle) * slope).sigmoid() for x in (crop, whole)))


def _with_drawing(crop: Tensor, random: Generator) -> Tensor:
    """Draw shapes, lines, hatching or lettering, with harder edges than most photographs."""
    from PIL import Image, ImageDraw, ImageFont

    def colour() -> tuple[int, ...]:
        shade = random.choice([random.uniform(0, 60), random.uniform(190, 255), 128])
        return tuple(int(x) for x in (shade + random.normal(0, spread, 3)).clip(0, 255))

    size, spread = 3 * crop.shape[1], random.choice([3, 60])
    lettering = random.random() < 0.4
    paper = colour() if random.random() < 0.5 else (0, 0, 0, 0)
    layer = Image.new("RGBA", (size, size), paper)
    pen, hatchings = ImageDraw.Draw(layer), []
    if lettering:
        height, ink = int(log_uniform(27, 120, random)), colour()
        letters = list(string.ascii_letters + string.digits + 12 * " ")
        lines = ("".join(random.choice(letters, 3 * size // height)) for _ in range(size // height))
        pen.multiline_text((0, 0), "\n".join(lines), ink, ImageFont.load_default(height))
    for _ in range(0 if lettering else int(log_uniform(1, 12, random) * (size / 100) ** 2)):
        corners = random.uniform(0, size, 2) + random.normal(0, log_uniform(8, 80, random), (3, 2))
        shape = random.choice(4, p=[0.3, 0.3, 0.3, 0.1])
        if shape == 0:
            pen.polygon(corners.flatten().tolist(), colour())
        elif shape == 1:
            pen.ellipse([*corners.min(0), *corners.max(0)], colour())
        elif shape == 2:
            pen.line(corners.flatten().tolist(), colour(), int(random.integers(2, 12)))
        else:
            hatchings.append((corners // 3, colour()))
    drawn = torch.from_numpy(np.array(layer)).permute(2, 0, 1) / 255
    drawn = functional.interpolate(drawn[None], crop.shape[1:], mode="bilinear", antialias=True)[0]
    crop = drawn[:3] + (1 - drawn[3:]) * crop
    rows, columns = torch.meshgrid(*map(torch.arange, crop.shape[1:]), indexing="ij")
    for corners, ink in hatchings:  # These are as fine as the pixels, and so are not shrunk.
        (top, left), (bottom, right) = corners.min(0), corners.max(0)
        inside = (rows >= top) & (rows <= bottom) & (columns >= left) & (columns <= right)
        (down, across), period = random.integers(3, size=2), int(random.integers(2, 6))
        stripes = (int(down) * rows + int(across) * columns) % period == 0
        crop = torch.where(inside & stripes, torch.tensor(ink).view(3, 1, 1) / 255, crop)
    return crop


def random_overlay(sharp: Tensor, random: Generator) -> tuple[Tensor, Tensor]:
    """Return something sharp to paste over a blurred image, and a mask of where it goes.

    That is a flat margin, lettering, or a part of the scene that is in focus.
    """
    height, width = sharp.shape[1:]
    places = torch.arange(width).expand(1, height, -1)
    covered = places < random.uniform(0.05, 0.35) * width
    covered = covered.flip(2) if random.random() < 0.5 else covered
    kind = random.integers(3)
    if kind == 0:
        return torch.full_like(sharp, random.choice([1, 1, 0, random.random()])), covered
    if kind == 1:
        square = sharp.new_zeros(3, max(height, width), max(height, width))
        covered = covered & (_with_drawing(square, random)[:1, :height, :width] > 0.3)
        return torch.full_like(sharp, random.choice([1, 1, 0])), covered
    return sharp.clamp(0, 1), covered
