"""``Deblur``, through which every image is restored: prepare it, restore its tiles, finish it."""

import os
import warnings
import zlib
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcsc import checks, moved
from torchcsc.files.tensor_file import PathLike
from torchcsc.files.weights import load_model
from torchcsc.memory import require_memory
from torchcsc.models.registry import DEFAULTS, SHIPPED, restorer_for
from torchcsc.models.restorer import BlurEstimate, Estimates, Options, Planes, Restorer
from torchcsc.parameters import DictionaryModule, StorableModule, copy_on
from torchcsc.physics import Blur
from torchcsc.progress import Progress
from torchcsc.psf.blind.estimate import Search
from torchcsc.restoration.blind import restore_blindly
from torchcsc.restoration.operators import checked_operator, has_psf, is_operator, planes_for
from torchcsc.restoration.plug_and_play import Denoise, restore_through
from torchcsc.restoration.tiles import check_psf_size, restore_in_tiles
from torchcsc.runtime import converted, full_precision, has_float64, has_values
from torchcsc.solvers.problem import per_sample


class Restored(NamedTuple):
    images: Tensor
    estimates: Estimates = Estimates()

    @property
    def found(self) -> BlurEstimate | None:
        """The last image's blur, if that was estimated."""
        return self.estimates.blurs[-1] if self.estimates.blurs else None


class Deblur(StorableModule):
    """Restore blurred or noisy images, assuming nothing about what lies outside the frame.

    Args:
        psf: The point spread function ``(h, w)``, one per sample ``(B, h, w)``, one per channel
            ``(B or 1, C, h, w)``, or None for no blur.
            Its origin is at ``size // 2``, and it acts by true convolution. It is used as
            given, so it should sum to 1. Gradients reach it. ``"auto"`` estimates it from each
            image, as ``estimate_psf`` does; gradients then treat it as constant. A large PSF
            is refused if it blurs far beyond the image, or needs more memory than is free.
            An operator may take its place, and the image is then that operator's measurement.
            The PSFs of a ``Downsample``, ``Mosaic`` or ``VaryingBlur`` are scaled to sum to 1. Any
            other object with ``A`` and ``A_adjoint`` is solved by plug and play, which takes 28
            times as long, and no tiles.
        noise: The standard deviation of white noise in the image's units, one per sample, or None
            to estimate noise of any kind.
        model: ``"auto"`` for the best shipped model, the name of one, a weights file, or a
            ``MaskedCSC`` or ``UnrolledCSC``. ``"photons"`` is for counts.
            Loaded weights are frozen. A ``MaskedCSC`` runs with
            its own λ, and needs no ``noise``.
        strength: Above 1 deblurs, or without a PSF denoises, more than the model would choose.
        linear_light: Whether the blur acted on the light that sRGB values stand for, as in a
            camera. None lets the default model judge, unless ``noise`` is given.
        memory: Bytes for the solver to work in, beyond a few copies of the image. Larger images
            are tiled. Default: 512 MiB on a CPU and half of what is free on a GPU, or what the
            PSF needs.
        progress: Called with the fraction of the work that is done.
        ndim: 3 for volumes, whose image and PSF have a depth axis before the other two.
        gain, offset, read_noise: For ``"photons"``: photons per unit of the image, its value
            without light, and the read noise in photons. What is left out is estimated.

    Shape:
        - image: ``(B, C, H, W)`` or ``(C, H, W)``, in any units. Three channels are RGB, unless
          they have a PSF each or the model is ``"photons"``.
        - mask: broadcasts to the image; 0 marks a missing pixel.
        - output: like the image, or like the operator's signal, and not clamped.

    Example:
        >>> from torchcsc import gaussian_psf
        >>> Deblur(gaussian_psf(1.5))(torch.rand(1, 3, 32, 48)).shape
        torch.Size([1, 3, 32, 48])
    """

    psf: Tensor | None
    # Pickles from before these existed fall back on them.
    _hints = Options()
    _any_shipped = _blind = False
    _search = Search()
    ndim = 2

    def __init__(
        self,
        psf: Any,
        noise: float | Tensor | None = None,
        model: PathLike | DictionaryModule = "auto",
        *,
        strength: float = 1.0,
        linear_light: bool | None = None,
        memory: int | None = None,
        progress: Progress | None = None,
        ndim: int = 2,
        gain: float | None = None,
        offset: float | None = None,
        read_noise: float | None = None,
    ) -> None:
        super().__init__()
        self.model, self._any_shipped = resolve_model(model, ndim), model == "auto"
        if isinstance(psf, str) and psf != "auto":
            raise ValueError(
                f"psf must be an array, None or 'auto', got {psf!r}; read_psf reads files"
            )
        self._blind, self.ndim = isinstance(psf, str | Search), ndim
        self._search = psf if isinstance(psf, Search) else Search()
        if type(psf) is Blur:
            psf = psf.psf
        if is_operator(psf):
            self.operator = checked_operator(psf, ndim)
        if psf is None or self._blind or is_operator(psf):
            self.register_buffer("psf", None)
        else:
            psf = checks.real_array("psf", psf)
            checks.point_spread(psf.flatten(0, 1) if psf.ndim == ndim + 2 else psf, ndim)
            self._hold("psf", psf, learn=False)
        if noise is not None:
            checks.nonnegative("noise", checks.as_tensor("noise", noise))
        self.noise, self.progress = noise, progress
        self.memory = None if memory is None else int(checks.between("memory", memory, 0))
        options = Options(None, linear_light, False, strength, gain, offset, read_noise)
        self._hints = restorer_for(self.model).checked(options)

    def forward(self, image: Tensor, mask: Tensor | None = None) -> Tensor:
        return self.solve(image, mask)[0]

    def solve(self, image: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Estimates]:
        """Return the restored image, and what was estimated of each sample on the way."""
        if mask is not None and checks.as_tensor("mask", mask).ndim == 0:
            raise ValueError(
                f"mask must have axes, got the number {float(mask):g}; to give the noise level "
                "with each call, as plug-and-play methods do, use Denoiser"
            )
        if hasattr(self, "operator") and not has_psf(self.operator):
            return self._plug_and_play(image, mask)
        images = checks.batched("image", image, self.ndim)
        if images.shape[1] > 4 and images.shape[-1] in (1, 3, 4):
            raise ValueError(
                f"image has shape {tuple(image.shape)}, so its channels seem to come last; put "
                f"them first with image.movedim(-1, {-self.ndim - 1}). If it really has "
                f"{images.shape[1]} channels, pass them as a batch of single channels"
            )
        images, mask = checks.observed("image", images, mask)
        if mask is not None:
            mask = mask.expand(-1, -1, *images.shape[2:])
        # An image on the host stays there, and only its tiles go to the model's GPU.
        device = self.model.dictionary.device if images.is_cpu else images.device
        sharp, estimates = self._run(following(self.model, device, images.dtype), images, mask)
        if self.psf is not None:  # It was scaled to sum to 1.
            sums = converted(self.psf, sharp.device, sharp.dtype).flatten(-self.ndim).sum(-1)
            sharp = sharp / per_sample(sums if sums.ndim else sums[None], sharp)
        return (sharp if image.ndim == images.ndim else sharp[0]).to(image.dtype), estimates

    def _plug_and_play(self, measurement: Tensor, mask: Tensor | None) -> tuple[Tensor, Estimates]:
        given = checks.floating("measurement", measurement)
        values = given.to(torch.promote_types(given.dtype, torch.float32))
        noise = None if self.noise is None else checks.as_tensor("noise", self.noise, values.real)
        denoise = denoiser_of(self.model, self.memory)
        with full_precision(values.device):
            settings = noise, denoise, self._hints.strength, self.progress
            signal, level = restore_through(self.operator, values, mask, *settings)
        if not (given.is_complex() or signal.is_complex()):
            signal = signal.to(given.dtype)
        return signal, Estimates(level)

    def _run(self, model: DictionaryModule, images: Tensor, mask: Tensor | None) -> Restored:
        """Restore a checked batch, in the device and dtype of ``model``."""
        if not len(images):
            return Restored(images)
        require_memory(
            (5 if self.ndim == 2 else 2) * images.element_size() * images.numel(),
            images.device,
            f"deblurring an image of shape {tuple(images.shape)}",
            "pass fewer or smaller images at a time",
        )
        if mask is not None and has_values(mask) and not (mask > 0).flatten(2).any(2).all():
            raise ValueError("mask is zero on a whole image or channel; expected observed pixels")
        noise, psf = self.noise, self.psf
        if noise is not None:
            noise = _for_each("noise", checks.as_tensor("noise", noise, images).flatten(), images)
        planes = Planes(images, mask, None, noise)
        restorer = restorer_for(model)
        restore = partial(self._restore, restorer)
        if self._blind:
            search = self._search_for_samples(), restorer.device, self.progress
            return Restored(*restore_blindly(restore, planes, *search))
        if hasattr(self, "operator"):
            return Restored(*restore(planes_for(self.operator, planes), 1, self.progress))
        if psf is not None and psf.ndim == self.ndim + 2 and psf.shape[1] > 1:
            if psf.shape[1] != images.shape[1]:
                raise ValueError(
                    f"psf is given for {psf.shape[1]} channels, but there are {images.shape[1]}"
                )
            planes, psf = planes.regrouped(1), _for_each("psf", psf, images).flatten(0, 1)
        sharp, estimates = restore(planes._replace(psf=psf), 1, self.progress)
        return Restored(sharp.reshape(images.shape), estimates)

    def _search_for_samples(self) -> Search:
        """Tell the search whether the samples are sRGB, as those of 8 bits usually are."""
        white, linear_light = self._hints.white, self._hints.linear_light
        encoded = white == 255 if linear_light is None else linear_light
        return self._search._replace(white=(white or 1) if encoded else None)

    def _restore(
        self, restorer: Restorer, planes: Planes, caution: float, progress: Progress | None
    ) -> tuple[Tensor, Estimates]:
        """Undo the planes' PSF, scaled to sum to 1, at ``caution`` times the strength."""
        options = self._hints._replace(may_resize=not self._blind)
        if restorer.has_strength:
            options = options._replace(strength=options.strength * caution)
        if planes.pattern is not None and not restorer.takes_patterns:
            raise ValueError("Downsample and Mosaic need model='photo-2' or 'auto'")
        if planes.psf is not None:
            psf = checks.point_spread(checks.as_tensor("psf", planes.psf, planes.images), self.ndim)
            psf = _for_each("psf", psf / per_sample(psf.flatten(1).sum(1), psf), planes.images)
            planes = planes._replace(psf=None if max(psf.shape[2:]) == 1 else psf)
            check_psf_size(restorer, planes)
        with full_precision(planes.images.device), full_precision(restorer.device):
            in_tiles = partial(restore_in_tiles, restorer, memory=self.memory, progress=progress)
            return restorer.run(planes, options, in_tiles)

    def extra_repr(self) -> str:
        psf = "auto" if self._blind else None if self.psf is None else tuple(self.psf.shape)
        return f"psf={psf!r}, noise={self.noise}"

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        """With ``model="auto"``, become the model that was the default when ``state`` was saved."""
        inner = f"{prefix}model."
        stored = {moved.key(key.removeprefix(inner)) for key in state if key.startswith(inner)}
        if self._any_shipped and stored and stored != self.model.state_dict().keys():
            for model in map(resolve_model, SHIPPED):
                if stored == model.state_dict().keys():
                    self._adopt(model)
                    break
        super()._load_from_state_dict(state, prefix, *rest)

    def _adopt(self, model: DictionaryModule) -> None:
        trainable = any(parameter.requires_grad for parameter in self.model.parameters())
        if trainable:
            warnings.warn(
                "this state_dict is of an earlier default model, which replaces the present one; "
                "create optimisers after loading it, or name that model",
                stacklevel=2,
            )
        model.to(self.model.dictionary).requires_grad_(trainable)
        self.model = model.train(self.model.training)


def denoiser_of(model: DictionaryModule, memory: int | None = None) -> Denoise:
    return lambda images, sigma: Deblur(None, sigma, model, memory=memory)(images)


def resolve_model(model: Any, ndim: int = 2) -> DictionaryModule:
    """Return a model that can restore, from a name, a path or itself. Loaded weights are frozen."""
    ndim = checks.dimensions(ndim)
    if isinstance(model, str | os.PathLike):
        name = DEFAULTS[ndim] if model == "auto" else model
        model = load_model(name).requires_grad_(False)
    if ndim not in restorer_for(model).dimensions:
        raise ValueError("this model restores images; for volumes, use model='photons'")
    return model


def shared_model(model: Any, ndim: int, device: torch.device) -> DictionaryModule:
    """As ``resolve_model``, but on a device, and for callers that never change the model.

    Loaded weights are kept for the next call, so they are read and sent to the device only once.
    """
    if not isinstance(model, str | os.PathLike):
        return following(resolve_model(model, ndim), device, torch.float32)
    source = model if isinstance(model, str) else Path(model)
    checksum = zlib.crc32(Path(source).read_bytes()) if os.path.isfile(source) else 0
    return _loaded(source, checksum, ndim, torch.empty(0, device=device).device)


@lru_cache(4)
def _loaded(source: str | Path, checksum: int, ndim: int, device: torch.device) -> DictionaryModule:
    with torch.inference_mode(False):
        return following(resolve_model(source, ndim), device, torch.float32)


def following(
    model: DictionaryModule, device: torch.device, dtype: torch.dtype
) -> DictionaryModule:
    """Return a frozen model, or a copy of it, on that device and in that dtype."""
    if dtype == torch.float64 and not has_float64(device):
        dtype = torch.float32
    if (model.dictionary.dtype, model.dictionary.device) == (dtype, device):
        return model
    if any(x.requires_grad for x in (*model.parameters(), *model.buffers())):
        return model
    return copy_on(model, device, dtype)


def _for_each(name: str, value: Tensor, images: Tensor) -> Tensor:
    checks.one_or_each(name, len(value), len(images))
    return value.expand(len(images), *value.shape[1:])
