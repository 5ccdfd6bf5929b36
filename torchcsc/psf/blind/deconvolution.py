"""Quick deconvolutions of grey patches, with which the search tries out its PSFs."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsc.kernel import network
from torchcsc.ops.boundary import Window, fast_window
from torchcsc.ops.differences import gradients, gradients_adjoint
from torchcsc.ops.fourier import invert, laplacian_response, power, spectrum, transform
from torchcsc.solvers.prediction import predict_hidden

L0_WEIGHT = 0.002  # the cost of a non-zero gradient, at the working contrast
Deconvolution = Callable[[float, Tensor | None], Tensor]


class View(NamedTuple):
    """Patches of one grey image, ``(patches, 1, height, width)``, in working units."""

    images: Tensor
    unusable: Tensor  # true where clipped or missing
    shrink: float  # the downsampling factor


def extrapolate(view: View, psf: Tensor) -> tuple[Tensor, Window]:
    """Return the patches extended to a periodic grid, and their window.

    ``psf`` is their blur: ``(h, w)``, or ``(patches, h, w)`` for one each.
    """
    window = fast_window(view.images.shape[2:], (4, 4), psf.shape[-2:], seam=0)
    hidden = ~window.pad(torch.ones_like(view.unusable))
    blur, noise = (
        spectrum(psf.reshape(-1, 1, *psf.shape[-2:]), window.grid),
        psf.new_full((1,), 0.02),
    )
    mirrored = window.mirror(view.images)
    return predict_hidden(mirrored, hidden, window, power(blur), noise, only_border=True), window


def tikhonov(observed: Tensor, blur: Tensor) -> Deconvolution:
    """Return a deconvolution that penalises the gradients' distance from zero, or from some ``g``.

    It takes the weight of that penalty, and None or ``∇ᵀg``.
    """
    data, grid = transform(observed, 2) * blur.conj(), observed.shape[2:]
    # These hold the inverse FFT's 1/N.
    squared_mtf, laplacian = (grid.numel() * x for x in (power(blur), laplacian_response(observed)))

    def deconvolve(weight: float, edges: Tensor | None) -> Tensor:
        wanted = data if edges is None else data.add(transform(edges, 2), alpha=weight)
        gain = squared_mtf.add(laplacian, alpha=weight).reciprocal()
        return invert(wanted * gain, grid, scaled=False)

    return deconvolve


def l0_deconvolution(deconvolve: Deconvolution, start: Tensor, couplings: list[int]) -> Tensor:
    """Deconvolve with the L0 gradient prior of Xu et al. (2011), by half-quadratic splitting."""
    sparse = start
    for weight in (2 * L0_WEIGHT * coupling for coupling in couplings):
        sparse = deconvolve(weight, strong_edges(sparse, L0_WEIGHT / weight))
    return sparse


def strong_edges(grey: Tensor, limit: float) -> Tensor:
    """Return ``∇ᵀg``, where ``g`` are the gradients whose squared length is above the limit."""
    if network.suits(grey):
        return network.strong_edges(grey, limit)
    steps = gradients(grey)
    down, across = steps.detach().chunk(2, dim=1)
    return gradients_adjoint(steps * down.square().addcmul_(across, across).gt_(limit))
