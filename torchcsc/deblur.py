"""Non-blind deblurring, denoising and inpainting of photographs of any size."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchcsc import checks
from torchcsc.layer import MaskedCSC
from torchcsc.noise import measure_noise
from torchcsc.parameters import StorableModule
from torchcsc.restoration import Planes, in_trained_units
from torchcsc.runtime import has_values, require_memory, without_autocast
from torchcsc.storage import load_model
from torchcsc.tensor_file import PathLike
from torchcsc.tiling import restore_in_tiles
from torchcsc.tuned import TunedCSC
from torchcsc.unrolled import UnrolledCSC

# Orthonormal, so white noise stays white. Most of a photograph's detail lands in the first row.
OPPONENT = [[3**-0.5] * 3, [2**-0.5, 0, -(2**-0.5)], [6**-0.5, -2 * 6**-0.5, 6**-0.5]]


class Deblur(StorableModule):
    """Restore images whose blur is known, assuming nothing about what lies outside the frame.

    Args:
        psf: The point spread function ``(h, w)``, one per sample ``(B, h, w)``, or None for no
            blur. Its origin is at ``size // 2``, and it acts by true convolution. It is used as
            given, so it should sum to 1. Gradients reach it.
        noise: The standard deviation of the noise in the image's units, one per sample, or None
            to estimate it.
        model: ``"unrolled"``, ``"admm"``, ``"unrolled-plain"``, a weights file, or a
            ``MaskedCSC`` or ``UnrolledCSC``. Loaded weights are frozen. A ``MaskedCSC`` runs with
            its own λ, and needs no ``noise``.
        memory: Bytes for the solver to work in, beyond a few copies of the image. Larger images
            are tiled. Default: 512 MiB, or what the PSF needs.
        progress: Called with the fraction of the work that is done.

    Shape:
        - image: ``(B, C, H, W)`` or ``(C, H, W)``, in any units. Three channels are RGB.
        - mask: broadcasts to the image; 0 marks a missing pixel.
        - output: like the image, and not clamped.

    Example:
        >>> from torchcsc import gaussian_psf
        >>> Deblur(gaussian_psf(1.5), noise=0.01)(torch.rand(1, 3, 32, 48)).shape
        torch.Size([1, 3, 32, 48])
    """

    psf: Tensor | None

    def __init__(
        self,
        psf: Any,
        noise: float | Tensor | None = None,
        model: PathLike | MaskedCSC | UnrolledCSC = "unrolled",
        *,
        memory: int | None = None,
        progress: Callable[[float], object] | None = None,
    ) -> None:
        super().__init__()
        if psf is None:
            self.register_buffer("psf", None)
        else:
            psf = checks.as_tensor("psf", psf)
            psf = psf if psf.is_floating_point() else psf.float()
            checks.point_spread(psf, 2)
            self._hold("psf", psf, learn=False)
        if noise is not None:
            checks.nonnegative("noise", checks.as_tensor("noise", noise))
        self.noise, self.progress = noise, progress
        self.memory = None if memory is None else int(checks.between("memory", memory, 0))
        self.model: MaskedCSC | UnrolledCSC
        if isinstance(model, MaskedCSC | UnrolledCSC):
            self.model = model
        elif isinstance(model, str) or hasattr(model, "__fspath__"):
            self.model = load_model(model).requires_grad_(False)
        else:
            raise TypeError(
                "model must be a name, a path, a MaskedCSC or an UnrolledCSC, "
                f"got {type(model).__name__}"
            )
        if self.model.dictionary.ndim != 4:
            shape = tuple(self.model.dictionary.shape)
            raise ValueError(f"model must have a 2-D dictionary, got one of shape {shape}")

    def forward(self, image: Tensor, mask: Tensor | None = None) -> Tensor:
        blurred = checks.batched("image", image, 2)
        require_memory(
            5 * 4 * blurred.numel(),
            blurred.device,
            f"deblurring an image of shape {tuple(image.shape)}",
            "pass fewer or smaller images at a time",
        )
        with without_autocast(blurred.device):
            blurred, mask = checks.observed("image", blurred, mask)
            sharp = self._restore(blurred, mask) if len(blurred) else blurred
        return sharp.to(image.dtype).reshape(image.shape)

    def extra_repr(self) -> str:
        return f"psf={None if self.psf is None else tuple(self.psf.shape)}, noise={self.noise}"

    def _restore(self, image: Tensor, mask: Tensor | None) -> Tensor:
        batch, channels, height, width = image.shape
        model = self._model_for(image)
        group = model.dictionary.shape[1]
        if group not in (1, channels):
            raise ValueError(
                f"image has {channels} channels but the model's dictionary has {group}"
            )
        if mask is not None and has_values(mask) and not (mask > 0).flatten(2).any(2).all():
            raise ValueError("mask is zero on a whole image or channel; expected observed pixels")
        psf, gain = self._blur(image)
        adaptive = isinstance(model, UnrolledCSC | TunedCSC)
        if self.noise is None:
            noise = measure_noise(image, mask) if adaptive else image.new_zeros(1)
        else:
            noise = checks.as_tensor("noise", self.noise, image).reshape(-1)
            checks.one_or_each("noise", len(noise), batch)

        # Channels can be mixed only where all of them are seen at the same pixels.
        mixing = None
        if channels == 3 and group == 1 and _same_in_channels(mask):
            mixing = torch.tensor(OPPONENT, dtype=image.dtype, device=image.device)
            image = torch.einsum("pc,bchw->bphw", mixing, image)

        def each_plane(x: Tensor) -> Tensor:
            return x.expand(batch, *x.shape[1:]).repeat_interleave(channels // group, dim=0)

        planes = Planes(
            images=image.reshape(-1, group, height, width),
            mask=None if mask is None else mask.expand_as(image).reshape(-1, group, height, width),
            psf=None if psf is None else each_plane(psf),
            noise=each_plane(noise),
        )
        run = partial(restore_in_tiles, model, memory=self.memory, progress=self.progress)
        sharp = (in_trained_units(run, planes) if adaptive else run(planes)).view(image.shape)
        if mixing is not None:
            sharp = torch.einsum("pc,bphw->bchw", mixing, sharp)
        return sharp / gain

    def _blur(self, image: Tensor) -> tuple[Tensor | None, Tensor | float]:
        """The PSFs scaled to sum to 1, or None if they blur nothing, and what they summed to."""
        if self.psf is None:
            return None, 1.0
        psf = checks.point_spread(self.psf.to(image), 2)
        checks.one_or_each("psf", len(psf), len(image))
        gain = psf.sum((1, 2, 3), keepdim=True)
        return None if psf.shape[2:] == (1, 1) else psf / gain, gain

    def _model_for(self, image: Tensor) -> MaskedCSC | UnrolledCSC:
        """A frozen model follows the image's dtype and device, as the PSF does."""
        filters = self.model.dictionary
        if (filters.dtype, filters.device) == (image.dtype, image.device):
            return self.model
        if any(x.requires_grad for x in (*self.model.parameters(), *self.model.buffers())):
            return self.model
        return copy.deepcopy(self.model).to(image)


def _same_in_channels(mask: Tensor | None) -> bool:
    if mask is None or mask.shape[1] == 1:
        return True
    return has_values(mask) and bool((mask == mask[:, :1]).all())
