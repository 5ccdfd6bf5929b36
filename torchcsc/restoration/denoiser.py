"""A denoiser with the interface that plug-and-play solvers expect."""

from typing import Any

from torch import Tensor

from torchcsc import checks
from torchcsc.files.tensor_file import PathLike
from torchcsc.parameters import DictionaryModule, StorableModule
from torchcsc.restoration.plug_and_play import denoise_complex
from torchcsc.restoration.settings import Settings, resolve_model
from torchcsc.restoration.tensors import denoiser_of


class Denoiser(StorableModule):
    """Removes white Gaussian noise whose level comes with each call.

    Plug-and-play methods (Venkatakrishnan, Bouman and Wohlberg, 2013) call it as
    ``denoiser(image, sigma)``, so it can be given to ``deepinv.optim.PnP`` as it is. Like
    DeepInverse's denoisers, it also takes the image as ``x``, and ignores other arguments.

    Args:
        model: As for ``Deblur``.

    Shape:
        - image: ``(B, C, H, W)`` or ``(C, H, W)``, real or complex, in any units.
        - sigma: The standard deviation, or one for each sample. A map counts as its mean, and None
          estimates the noise. For a complex image it is that of the real part, and of the
          imaginary part.
        - output: like the image.

    Example:
        >>> noisy = 0.5 + 0.1 * torch.randn(2, 1, 32, 32)
        >>> bool(Denoiser()(noisy, 0.1).std() < 0.03)
        True
    """

    def __init__(self, model: PathLike | DictionaryModule = "auto") -> None:
        super().__init__()
        self.model = resolve_model(model)

    def forward(
        self, image: Any = None, sigma: Any = None, *_: Any, x: Any = None, **ignored: Any
    ) -> Tensor:
        image = x if image is None else image
        images = checks.batched("image", image, 2, complex=True)
        level = None if sigma is None else _levels(checks.as_tensor("sigma", sigma, images), images)
        denoise = denoiser_of(Settings(self.model))
        if not image.is_complex():
            return denoise(image, level)
        return denoise_complex(denoise, images, level).view(image.shape)


def _levels(sigma: Tensor, images: Tensor) -> Tensor:
    checks.nonnegative("sigma", sigma)
    level = sigma.flatten(1).mean(1) if sigma.ndim == images.ndim else sigma.flatten()
    checks.one_or_each("sigma", len(level), len(images))
    return level
