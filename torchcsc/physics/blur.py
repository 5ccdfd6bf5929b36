"""A convolution, of whose result all samples or a regular pattern of them are measured."""

from typing import Any

import torch
from torch import Tensor

from torchcsc import checks
from torchcsc.memory import require_memory
from torchcsc.ops.boundary import Window
from torchcsc.ops.fourier import convolve, spectrum
from torchcsc.ops.sampling import cubic_kernel, tiled
from torchcsc.physics.local import LinearMap, LocalOperator

BAYER_PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")


class Blur(LocalOperator):
    """Convolution with a point spread function. The measurement has the signal's shape.

    Args:
        psf: ``(k,)``, ``(h, w)`` or ``(d, h, w)``, or ``(B, 1, h, w)`` for one per image. Its
            origin is at ``size // 2``. Gradients reach it.

    Example:
        >>> Blur(torch.ones(3) / 3).A(torch.tensor([[3.0, 0, 0, 6]])).round()
        tensor([[2., 1., 2., 4.]])
    """

    psf: Tensor | None

    def __init__(self, psf: Any) -> None:
        super().__init__()
        if psf is None:
            self.register_buffer("psf", None)
            return
        psf = checks.real_array("psf", psf)
        self.ndim = psf.ndim if 1 <= psf.ndim <= 3 else 2
        checks.point_spread(psf, self.ndim)
        self._hold("psf", psf, learn=False)

    def reach(self) -> tuple[int, ...]:
        return (1,) * self.ndim if self.psf is None else tuple(self.psf.shape[-self.ndim :])

    def pattern(self, like: Tensor) -> Tensor | None:
        """Return one period ``(C or 1, *period)`` of the mask of measured samples; None for all."""
        return None

    def scatter(self, measurement: Tensor) -> Tensor:
        """Put each measured sample in its place in a tensor of the signal's shape, among zeros."""
        return measurement

    def gather(self, blurred: Tensor) -> Tensor:
        """Pick the measured samples, which is the adjoint of ``scatter``."""
        return blurred

    def on_grid(self, window: Window, like: Tensor) -> tuple[LinearMap, LinearMap]:
        blur = adjoint = None
        if self.psf is not None:
            psf = checks.point_spread(checks.as_tensor("psf", self.psf, like), self.ndim)
            checks.one_or_each("psf", len(psf), len(like))
            blur = spectrum(psf, window.grid)
            adjoint = blur.conj()
        return (
            lambda scene: self.gather(window.crop(convolve(scene, blur))),
            lambda measurement: convolve(window.pad(self.scatter(measurement)), adjoint),
        )


class Downsample(Blur):
    """A blur, after which one sample in ``factor`` is kept along each axis.

    Sample ``n`` of the measurement is sample ``factor * n + offset`` of the blurred signal.

    Args:
        factor: By how much the measurement is smaller.
        psf: As for ``Blur``, on the signal's grid. None gives the bicubic reduction of images that
            Pillow and MATLAB use.
        offset: The first sample that is kept, from 0 to ``factor - 1``. The default is the middle
            one, ``(factor - 1) // 2``. The data of DeepInverse and USRNet need 0.

    Example:
        >>> Downsample(3).A(torch.rand(1, 3, 12, 15)).shape
        torch.Size([1, 3, 4, 5])
    """

    def __init__(self, factor: int, psf: Any = None, offset: int | None = None) -> None:
        factor = checks.integer("factor", factor, 1)
        super().__init__(_bicubic_psf(factor) if psf is None else psf)
        self.factor = factor
        self.offset = (factor - 1) // 2 if offset is None else checks.integer("offset", offset, 0)
        if self.offset >= factor:
            raise ValueError(f"offset must be less than the factor {factor}, got {offset}")

    def pattern(self, like: Tensor) -> Tensor:
        return self.scatter(like.new_ones(1, 1, *[1] * self.ndim))[0]

    def scatter(self, measurement: Tensor) -> Tensor:
        size = [n * self.factor for n in measurement.shape[2:]]
        self._require_room(size, measurement)
        signal = measurement.new_zeros(*measurement.shape[:2], *size)
        signal[self._places()] = measurement
        return signal

    def gather(self, blurred: Tensor) -> Tensor:
        return blurred[self._places()]

    def extra_repr(self) -> str:
        return f"factor={self.factor}, offset={self.offset}"

    def _places(self) -> tuple:
        return ..., *[slice(self.offset, None, self.factor)] * self.ndim


class Mosaic(Blur):
    """A Bayer colour filter array, which measures one plane ``(B, 1, H, W)`` of an RGB image.

    Args:
        pattern: The colours of the top left 2×2 pixels, row by row, such as ``"RGGB"``.
        psf: A blur in front of the filters, as for ``Blur``.

    Example:
        >>> Mosaic("GRBG").A(torch.tensor([1.0, 2, 3]).view(3, 1, 1).expand(3, 2, 2))
        tensor([[[2., 1.],
                 [3., 2.]]])
    """

    def __init__(self, pattern: str = "RGGB", psf: Any = None) -> None:
        super().__init__(psf)
        self.colours = checks.option("pattern", pattern, BAYER_PATTERNS)
        if self.ndim != 2:
            raise ValueError(f"the psf of a mosaic must have 2 dimensions, got {self.ndim}")

    def pattern(self, like: Tensor) -> Tensor:
        flags = [like.new_full((), colour == own) for colour in "RGB" for own in self.colours]
        return torch.stack(flags).view(3, 2, 2)

    def scatter(self, measurement: Tensor) -> Tensor:
        if measurement.shape[1] != 1:
            raise ValueError(f"a mosaic has one channel, got {measurement.shape[1]}")
        return measurement * tiled(self.pattern(measurement), measurement.shape[2:])

    def gather(self, blurred: Tensor) -> Tensor:
        if blurred.shape[1] != 3:
            raise ValueError(f"a mosaic is measured of 3 channels, got {blurred.shape[1]}")
        return (blurred * tiled(self.pattern(blurred), blurred.shape[2:])).sum(1, keepdim=True)

    def extra_repr(self) -> str:
        return repr(self.colours)


def _bicubic_psf(factor: int) -> Tensor:
    size = 4 * factor - factor % 2
    require_memory(16 * size**2, torch.device("cpu"), f"the PSF of factor={factor}", "lower it")
    taps = cubic_kernel((torch.arange(size) - (size - 1) / 2) / factor)
    return torch.outer(taps, taps) / taps.sum() ** 2
