"""The interface between ``Deblur`` and a model: what is restored, and how it is prepared."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torchcsc import checks
from torchcsc.ops.statistics import average, per_sample
from torchcsc.runtime import converted, has_values, working_dtype


class Planes(NamedTuple):
    """Images that are restored independently; every field has one entry for each."""

    images: Tensor  # (batch, channels, *size), zero where the mask is
    mask: Tensor | None
    psf: Tensor | None  # (batch, 1, *kernel), summing to 1
    noise: Tensor | None  # None until it is estimated
    extras: tuple[Tensor, ...] = ()  # whatever else the restorer has estimated for all tiles
    pattern: Tensor | None = None  # on the CPU: one period of the samples that an operator keeps
    psf_grid: Tensor | None = None  # those of a ``VaryingBlur``; ``psf`` is then the narrowest

    def regrouped(self, channels: int) -> "Planes":
        """Make each group of so many channels an image of its own."""
        shape, copies = (-1, channels, *self.images.shape[2:]), self.images.shape[1] // channels
        mask = None if self.mask is None else self.mask.expand_as(self.images).reshape(shape)
        return self._with(
            self.images.reshape(shape), mask, lambda x: x.repeat_interleave(copies, 0)
        )

    def to(self, device: torch.device, dtype: torch.dtype) -> "Planes":
        move = partial(converted, device=device, dtype=dtype)
        return self._with(move(self.images), None if self.mask is None else move(self.mask), move)

    def tile(self, images: slice, *extents: slice) -> "Planes":
        area = (images, slice(None), *extents)
        mask = None if self.mask is None else self.mask.expand_as(self.images)[area]
        return self._with(self.images[area], mask, lambda x: x[images])

    def _with(
        self, images: Tensor, mask: Tensor | None, change: Callable[[Tensor], Tensor]
    ) -> "Planes":
        psf, noise = (None if x is None else change(x) for x in (self.psf, self.noise))
        extras = tuple(map(change, self.extras))
        return self._replace(images=images, mask=mask, psf=psf, noise=noise, extras=extras)


InTiles = Callable[[Planes], Tensor]  # applies ``Restorer.restore`` to prepared planes of any size


class Options(NamedTuple):
    """What the caller knows or wants, beside the PSF and the noise."""

    white: float | None = None  # the samples' full scale, if they come from an array or a file
    linear_light: bool | None = None  # None leaves it to the model
    mask_clipped: bool = False
    strength: float = 1.0
    gain: float | None = None
    offset: float | None = None
    read_noise: float | None = None
    residual: bool = False  # whether the estimates are to hold it
    may_resize: bool = True  # A PSF that was estimated has been fitted to the image already.

    def noise_factor(self, planes: Planes) -> float:
        """Return the factor on the noise level that gives the wanted strength.

        Deblurring is stronger if it assumes less noise, and denoising if it assumes more.
        """
        return self.strength if planes.psf is None and planes.pattern is None else 1 / self.strength


class BlurEstimate(NamedTuple):
    """What the search for an unknown blur found in one image.

    Attributes:
        psf: The PSF that was used, which is 1×1 unless the image was restored.
        outcome: ``"restored"``; ``"sharp"`` if only noise was removed; or ``"not found"`` if the
            image seems blurred but was left as it was.
        confidence: For a restored image, the probability that it is now better than it was.
        name: The PSF as ``--psf`` takes it, if it has a named shape.
        strength: The factor that was put on ``strength``, to allow for the PSF's error.
        advice: If the blur was not found, or a requested PSF is doubtful, what to try.
        psf_grid: If the blur clearly differs over the frame, the PSFs of the ``VaryingBlur`` that
            was used in the place of ``psf``.
    """

    psf: Tensor
    outcome: Literal["restored", "sharp", "not found"]
    confidence: float | None = None
    name: str | None = None
    strength: float = 1.0
    advice: str | None = None
    psf_grid: Tensor | None = None


class Estimates(NamedTuple):
    """What a model estimated, or was told, with one value for each image or independent channel.

    A field is None if the model has no use for it.

    Attributes:
        noise: Its standard deviation, in the units of the argument ``noise``.
        linear_light: Whether the blur was taken to act on linear light.
        gain: Photons for each unit of the image.
        zoom: The size of the PSF that was used, over that of the given one.
        kept: The share of pixels that the model could not explain, and so left as they were.
        offset, read_noise: The detector's value without light, and its noise there in photons.
        flux: The result's light above the offset, over the image's.
        residual: The image less the result blurred again, in standard deviations of its noise. It
            is a whole map for each image, with NaN at missing samples.
        blurs: If the PSF was estimated, a ``BlurEstimate`` for each image.
    """

    noise: Tensor | None = None
    linear_light: Tensor | None = None
    gain: Tensor | None = None
    zoom: Tensor | None = None
    kept: Tensor | None = None
    offset: Tensor | None = None
    read_noise: Tensor | None = None
    flux: Tensor | None = None
    residual: Tensor | None = None
    blurs: tuple[BlurEstimate, ...] | None = None


Restore = Callable[[Planes], tuple[Tensor, Estimates]]


def joined(estimates: Sequence[Estimates]) -> Estimates:
    """Concatenate the estimates of several batches; a field that one lacks is None."""

    def field(parts: tuple[Any, ...]) -> Any:
        if any(part is None for part in parts):
            return None
        return torch.cat(parts) if isinstance(parts[0], Tensor) else sum(parts, ())

    return Estimates(*map(field, zip(*estimates, strict=True)))


class Footprint(NamedTuple):
    """The memory and the overlap that a tile needs."""

    maps: int  # working memory, in maps of the size of the padded tile
    padding: tuple[int, ...]  # pixels added along each axis
    margin: tuple[int, ...]  # pixels along its edges that come out differently in a larger tile


class Restorer(ABC):
    """Prepares images for one kind of model, and runs that model on their tiles."""

    dimensions: tuple[int, ...] = (2,)
    channels: tuple[int, ...] | None = None  # Other numbers of channels are restored one by one.
    counts_photons = False
    has_strength = True
    takes_patterns = False

    def __init__(self, model: Any) -> None:
        self.model, self.device = model, model.dictionary.device
        self.dtype = working_dtype(model.dictionary.dtype)

    def checked(self, options: Options) -> Options:
        """Return the options, or raise if they are invalid or this model cannot use them."""
        for name in ("gain", "offset", "read_noise"):
            value = getattr(options, name)
            if value is not None and not self.counts_photons:
                raise ValueError(f"{name} describes a detector, and needs model='photons'")
            if value is not None and (name, value) != ("read_noise", 0):
                checks.between(name, value, -math.inf if name == "offset" else 0)
        return options._replace(
            linear_light=None if options.linear_light is None else bool(options.linear_light),
            strength=checks.between("strength", options.strength, 0),
        )

    @abstractmethod
    def run(self, given: Planes, options: Options, in_tiles: InTiles) -> tuple[Tensor, Estimates]:
        """Restore whole images: estimate what tiles must share, then call ``in_tiles``."""

    @abstractmethod
    def footprint(self, planes: Planes) -> Footprint: ...

    @abstractmethod
    def restore(self, planes: Planes) -> Tensor:
        """Return the sharp version of prepared planes, or of a tile of them."""


def within_noise(sharp: Tensor, images: Tensor, mask: Tensor | None, noise: Tensor) -> Tensor:
    """Limit the root mean square change of the observed pixels to the noise level.

    Without a blur, the truth is no farther from them than that.
    """
    change = sharp - images if mask is None else (sharp - images) * (mask > 0)
    moved = (average(change.square(), mask) + torch.finfo(sharp.dtype).tiny).sqrt()
    return sharp - (1 - per_sample(noise, moved) / moved).clamp_min(0) * change


def ringing(psf: Tensor | None) -> int:
    """Return how many pixels a tile's border rings: ten RMS radii of the PSF."""
    if psf is None:
        return 0
    height, width = psf.shape[2:]
    if not (psf.is_cpu and has_values(psf)):  # Looking would make a GPU wait.
        return 3 * max(height, width)
    rows, columns = (torch.arange(n, device=psf.device) - n // 2 for n in (height, width))
    mass = psf.detach().abs()
    spread = (mass * (rows[:, None] ** 2 + columns**2)).sum((1, 2, 3)) / mass.sum((1, 2, 3))
    return max(math.ceil(10 * spread.max().sqrt()), height, width)
