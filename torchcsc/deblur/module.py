"""Deblurring, denoising and inpainting of photographs of any size."""

import warnings
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchcsc import checks
from torchcsc.deblur.blind.estimate import Search
from torchcsc.deblur.pipeline import (
    checked_hints,
    checked_psf,
    following,
    resolve_model,
    restore_images,
)
from torchcsc.deblur.planes import Hints
from torchcsc.files.tensor_file import PathLike
from torchcsc.files.weights import SHIPPED_MODELS
from torchcsc.parameters import DictionaryModule, StorableModule


class Deblur(StorableModule):
    """Restore blurred or noisy images, assuming nothing about what lies outside the frame.

    Args:
        psf: The point spread function ``(h, w)``, one per sample ``(B, h, w)``, or None for no
            blur. Its origin is at ``size // 2``, and it acts by true convolution. It is used as
            given, so it should sum to 1. Gradients reach it. ``"auto"`` estimates it from each
            image, as ``estimate_psf`` does; gradients then treat it as constant.
        noise: The standard deviation of white noise in the image's units, one per sample, or None
            to estimate noise of any kind.
        model: ``"auto"`` for the best shipped model, the name of one, a weights file, or a
            ``MaskedCSC`` or ``UnrolledCSC``. Loaded weights are frozen. A ``MaskedCSC`` runs with
            its own λ, and needs no ``noise``.
        strength: Above 1 deblurs, or without a PSF denoises, more than the model would choose.
        linear_light: Whether the blur acted on the light that sRGB values stand for, as in a
            camera. None lets the default model judge, unless ``noise`` is given.
        memory: Bytes for the solver to work in, beyond a few copies of the image. Larger images
            are tiled. Default: 512 MiB, or what the PSF needs.
        progress: Called with the fraction of the work that is done.

    Shape:
        - image: ``(B, C, H, W)`` or ``(C, H, W)``, in any units. Three channels are RGB.
        - mask: broadcasts to the image; 0 marks a missing pixel.
        - output: like the image, and not clamped.

    Example:
        >>> from torchcsc import gaussian_psf
        >>> Deblur(gaussian_psf(1.5))(torch.rand(1, 3, 32, 48)).shape
        torch.Size([1, 3, 32, 48])
    """

    psf: Tensor | None
    # Pickles from before these existed fall back on them.
    _hints = Hints()
    _any_shipped = _blind = False

    def __init__(
        self,
        psf: Any,
        noise: float | Tensor | None = None,
        model: PathLike | DictionaryModule = "auto",
        *,
        strength: float = 1.0,
        linear_light: bool | None = None,
        memory: int | None = None,
        progress: Callable[[float], object] | None = None,
    ) -> None:
        super().__init__()
        self._blind = isinstance(checked_psf(psf), Search)
        if psf is None or self._blind:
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
        self._hints = checked_hints(linear_light, False, strength)
        self.model, self._any_shipped = resolve_model(model), model == "auto"

    def forward(self, image: Tensor, mask: Tensor | None = None) -> Tensor:
        blurred = checks.batched("image", image, 2)
        blurred, mask = checks.observed("image", blurred, mask)
        model = following(self.model, blurred.device, blurred.dtype)
        psf = Search() if self._blind else self.psf
        sharp = restore_images(
            model, blurred, mask, psf, self.noise, self._hints, self.memory, self.progress
        ).images
        if self.psf is not None:  # It was scaled to sum to 1.
            sharp = sharp / self.psf.to(sharp).sum((-2, -1)).view(-1, 1, 1, 1)
        return sharp.to(image.dtype).reshape(image.shape)

    def extra_repr(self) -> str:
        psf = "auto" if self._blind else None if self.psf is None else tuple(self.psf.shape)
        return f"psf={psf!r}, noise={self.noise}"

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        """With ``model="auto"``, become the model that was the default when ``state`` was saved."""
        inner = f"{prefix}model."
        stored = {key.removeprefix(inner) for key in state if key.startswith(inner)}
        if self._any_shipped and stored and not stored <= self.model.state_dict().keys():
            for model in map(resolve_model, SHIPPED_MODELS):
                if stored == model.state_dict().keys():
                    self._adopt(model)
                    break
        super()._load_from_state_dict(state, prefix, *rest)

    def _adopt(self, model: DictionaryModule) -> None:
        trainable = any(parameter.requires_grad for parameter in self.model.parameters())
        if trainable:
            warnings.warn(
                "this state_dict is of an earlier default model, which replaces the present one; "
                "create optimisers after loading it, or pass model='unrolled'",
                stacklevel=2,
            )
        model.to(self.model.dictionary).requires_grad_(trainable)
        self.model = model.train(self.model.training)
