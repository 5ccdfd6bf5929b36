"""Counts and their blur, on a grid with room for the light from outside the frame."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchcsc.ops.boundary import Window, fast_window
from torchcsc.ops.fourier import convolve, invert, spectrum

FAINT = 1e-3  # of a photon, and of a sample's light that reaches the frame


def window_for(counts: Tensor, psf: Tensor) -> Window:
    return fast_window(counts.shape[2:], (3,) * (counts.ndim - 2), psf.shape[2:], seam=0)


class Exposure:
    """Counts ``(B, 1, *size)`` with their mask and PSF, each laid out on the padded grid.

    Attributes:
        weight: The mask, which is zero beyond the frame.
        coverage: The share of each sample's light that reaches an observed sample.
    """

    def __init__(self, counts: Tensor, mask: Tensor | None, psf: Tensor) -> None:
        self.window = window_for(counts, psf)
        self.counts = self.window.pad(counts)
        self.weight = self.window.pad(torch.ones_like(counts) * (1 if mask is None else mask))
        self._blur = spectrum(psf, self.window.grid)
        self._adjoint = self._blur.conj().resolve_conj()
        self.coverage = self.back_projected(self.weight).clamp_min(0) + FAINT

    def blurred(self, scene: Tensor) -> Tensor:
        return convolve(scene, self._blur).clamp_min(0)

    def back_projected(self, image: Tensor) -> Tensor:
        return convolve(image, self._adjoint)

    def autocorrelation(self) -> Tensor:
        """Return the PSF's autocorrelation, with its origin at the grid's first sample."""
        return invert(self._blur * self._adjoint, self.window.grid)

    def gradient(self, expected: Tensor, weight: Tensor | None = None) -> Tensor:
        """Return the gradient of the Poisson log-likelihood with respect to the scene."""
        weight = self.weight if weight is None else weight
        return self.back_projected(weight * (self.counts - expected) / (expected + 0.1))


class SmoothFields:
    """Smooth maps on the grid of ``like``, as sums of Gaussians at nodes ``spacing`` apart.

    The Gaussians add up to 1 everywhere, and do not wrap around.
    """

    def __init__(self, like: Tensor, spacing: Sequence[float]) -> None:
        self._bases = []
        for length, step in zip(like.shape[2:], spacing, strict=True):
            places = torch.arange(length, device=like.device, dtype=like.dtype) / step
            nodes = torch.arange(int(length / step) + 2, device=like.device, dtype=like.dtype)
            shares = (-((places[:, None] - nodes) ** 2)).softmax(1)
            self._bases.append(shares * (shares > 1e-9))  # Subnormal numbers are slow.

    def sums(self, image: Tensor) -> Tensor:
        """Return the weighted sum of the image around each node."""
        for basis in reversed(self._bases):
            image = (image @ basis).movedim(-1, 2)
        return image

    def field(self, nodes: Tensor) -> Tensor:
        """Return the map that has these values at the nodes."""
        for basis in self._bases:
            nodes = nodes.movedim(2, -1) @ basis.T
        return nodes

    def harmonic_mean(self, image: Tensor, weight: Tensor) -> Tensor:
        """Return the local level of a positive image, which bright neighbours hardly raise.

        It bridges the places that have no weight.
        """
        weight = weight + 1e-9
        return self.field(self.sums(weight)) / self.field(self.sums(weight / image))
