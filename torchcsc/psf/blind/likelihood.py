"""Maximum-likelihood refinement of a PSF, by Whittle's (1953) spectral likelihood.

A fit to edges gives a shake's outline but misplaces the zeros of its MTF, which causes ringing.
The periodogram shows those zeros, but not the phase. A locally varying scene variance gives that:
deconvolved with the right PSF, detail concentrates at edges and flat regions stay flat.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from torchcsc.ops.differences import gradients
from torchcsc.ops.fourier import invert, laplacian_response, power, spectrum, transform
from torchcsc.psf.blind.deconvolution import View, extrapolate
from torchcsc.psf.blind.evidence import polar_frequencies

DIRECTIONS = 48
LEAK = 0.003  # the share of power that clipping, gamma and the frame leak into the MTF's zeros
CUTOFF = 0.25  # cycles per pixel; beyond it, a JPEG's errors gather at edges too
CELL = 4  # pixels across which the scene's variance is taken to be constant
VARIANCE_FLOOR = 0.01  # the least variance of a cell, over the mean


@torch.inference_mode(False)
def maximise_likelihood(view: View, psf: Tensor, steps: int = 40) -> Tensor:
    """Return the PSF near ``psf``, and of its size, under which the view is likeliest.

    The scene is taken to be Gaussian, with a power law as its spectrum. ``steps`` are of L-BFGS.
    """
    psf = psf.clone()
    observed, window = extrapolate(view, psf)
    frequency, angle = polar_frequencies(observed)
    slopes = transform(gradients(observed), 2) / (laplacian_response(observed) + 1e-4).sqrt()
    periodogram = power(slopes).sum(1).mean(0) / (window.size[0] * window.size[1]) + 1e-12
    log_f, band = (10 * frequency.clamp_min(0.01)).log(), 1 / (1 + (frequency / CUTOFF) ** 8)
    direction = (angle * (DIRECTIONS / torch.pi)).round().long().flatten() % DIRECTIONS
    weights = frequency.sign()
    weights[:, [0, -1]] /= 2  # The other columns stand for their mirror images too.
    weights, slopes = weights / weights.sum(), slopes * band.sqrt()

    squared_mtf = power(spectrum(psf, window.grid)).clamp_min(0.01)
    amplitude = (periodogram / squared_mtf).log() + 2.6 * log_f
    amplitude = amplitude[(frequency > 0.015) & (frequency < 0.1)].mean() + 0.5
    floor = periodogram[frequency > 0.4].log().mean()
    dilated = psf + 0.3 * functional.max_pool2d(psf[None], 3, 1, 1)[0]
    step_size = 0.3 * (dilated * psf.max()).sqrt() + 0.02 * psf.max()
    unknowns = [psf.new_zeros(n).requires_grad_() for n in (5, DIRECTIONS, psf.shape)]
    theta, anisotropy, change = unknowns  # theta has the power laws of the scene and the noise

    def current_psf() -> Tensor:
        kernel = (psf + step_size * change).relu() + 1e-12
        return kernel / kernel.sum()

    def cost(local: bool) -> Tensor:
        """Return the negative log-likelihood, plus Gaussian priors on the unknowns."""
        scene = amplitude + theta[0] + (theta[1] - 2.6 + theta[2] * log_f) * log_f
        scene = scene + 3 * anisotropy.index_select(0, direction).view_as(scene)
        scene = scene.clamp(-40, 40).exp()
        blur = spectrum(current_psf(), window.grid)
        signal = power(blur) * scene
        noise = (floor + 2 * theta[3] + theta[4] * log_f).clamp(-40, 40)
        expected = signal + LEAK * scene + noise.exp()
        ratio = periodogram / expected
        prior = 12 * change.square().sum() + 30 * anisotropy.square().sum()
        total = prior / (periodogram.numel() * len(slopes))
        if local:  # The scene's variance may differ between cells, and is profiled out.
            explained = band * signal / expected
            detail = invert(slopes * (blur.conj() * (scene.sqrt() / expected)), window.grid)
            cells = functional.avg_pool2d(window.crop(detail).square().sum(1), CELL, CELL // 2)
            dof, ratio = (weights * explained).sum(), ratio * (1 - explained)
            total = total + dof * ((cells / dof + VARIANCE_FLOOR).log().mean() + 1)
        return total + (weights * (expected.log() + ratio)).sum()

    _minimise(lambda: cost(False), [theta, anisotropy], 12)
    _minimise(lambda: cost(False), unknowns, steps // 2)
    _minimise(lambda: cost(True), unknowns, steps)
    return current_psf().detach()


def _minimise(cost: Callable[[], Tensor], unknowns: list[Tensor], steps: int) -> None:
    optimiser = torch.optim.LBFGS(
        unknowns, max_iter=steps, history_size=20, line_search_fn="strong_wolfe"
    )

    def evaluate() -> Tensor:
        optimiser.zero_grad()
        value = cost()
        value.backward(inputs=unknowns)
        return value.detach()

    optimiser.step(evaluate)
