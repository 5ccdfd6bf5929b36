"""Non-blind deblurring, denoising and inpainting of photographs of any size."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchcsc import checks
from torchcsc.deblur.pipeline import following, resolve_model, restore_images
from torchcsc.files.tensor_file import PathLike
from torchcsc.parameters import DictionaryModule, StorableModule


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
        model: PathLike | DictionaryModule = "unrolled",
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
        self.model = resolve_model(model)

    def forward(self, image: Tensor, mask: Tensor | None = None) -> Tensor:
        blurred = checks.batched("image", image, 2)
        blurred, mask = checks.observed("image", blurred, mask)
        model = following(self.model, blurred.device, blurred.dtype)
        sharp = restore_images(
            model, blurred, mask, self.psf, self.noise, self.memory, self.progress
        )
        if self.psf is not None:  # It was scaled to sum to 1.
            sharp = sharp / self.psf.to(sharp).sum((-2, -1)).view(-1, 1, 1, 1)
        return sharp.to(image.dtype).reshape(image.shape)

    def extra_repr(self) -> str:
        return f"psf={None if self.psf is None else tuple(self.psf.shape)}, noise={self.noise}"
