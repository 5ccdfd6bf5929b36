"""``Deblur``: the module that holds a model and its settings, around ``restore_tensor``."""

from typing import Any

from torch import Tensor

from torchcsc.files.tensor_file import PathLike
from torchcsc.models.restorer import Estimates, Options
from torchcsc.parameters import DictionaryModule, StorableModule
from torchcsc.progress import Progress
from torchcsc.psf.blind.estimate import Search
from torchcsc.restoration.operators import is_operator
from torchcsc.restoration.settings import Settings, resolve_model
from torchcsc.restoration.tensors import restore_tensor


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
        options = Options(None, linear_light, False, strength, gain, offset, read_noise)
        given = Settings(resolve_model(model, ndim), psf, noise, options, memory, progress, ndim)
        self.model, blur, self.noise, self._options, self.memory, *_ = given.checked()
        self.progress, self.ndim, self._is_default = progress, ndim, model == "auto"
        # Each kind of blur has an attribute of its own, so that torch moves and stores it.
        self.operator = blur if is_operator(blur) else None
        self._search = blur if isinstance(blur, Search) else None
        if isinstance(blur, Tensor):
            self._hold("psf", blur, learn=False)
        else:
            self.register_buffer("psf", None)

    def forward(
        self, image: Tensor, mask: Tensor | None = None, *, psf: Any = ..., noise: Any = ...
    ) -> Tensor:
        """Return the restored image. ``psf`` and ``noise`` replace the module's for this call."""
        # A subclass's own ``solve`` need not know the arguments that are left out.
        given = {name: x for name, x in (("psf", psf), ("noise", noise)) if x is not ...}
        return self.solve(image, mask, **given)[0]

    def solve(
        self, image: Tensor, mask: Tensor | None = None, *, psf: Any = ..., noise: Any = ...
    ) -> tuple[Tensor, Estimates]:
        """Return the restored image, and what was estimated of each sample on the way."""
        blur = next((x for x in (self._search, self.operator) if x is not None), self.psf)
        rest = self._options, self.memory, self.progress, self.ndim
        settings = Settings(self.model, blur, self.noise if noise is ... else noise, *rest)
        if psf is not ... or noise is not ...:
            settings = settings._replace(blur=blur if psf is ... else psf).checked()
        return restore_tensor(image, mask, settings)

    def extra_repr(self) -> str:
        psf = "auto" if self._search else None if self.psf is None else tuple(self.psf.shape)
        return f"psf={psf!r}, noise={self.noise}"
