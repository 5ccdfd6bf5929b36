"""Maximum-likelihood refinement of a PSF, by Whittle's (1953) spectral likelihood.

A fit to edges gives a shake's outline but misplaces the zeros of its MTF, which causes ringing.
The periodogram shows those zeros, but not the phase. A locally varying scene variance gives that:
deconvolved with the right PSF, detail concentrates at edges and flat regions stay flat.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from torchcsc.ops.differences import gradients
from torchcsc.ops.fourier import hermitian, invert, laplacian_response, power, spectrum, transform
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
    frequency, angle = polar_frequencies(window.grid, observed.device)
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
    # The unknowns are the power laws of the scene and the noise, the anisotropy, and the change.
    sizes = 5, DIRECTIONS, psf.numel()

    def changed_psf(change: Tensor) -> Tensor:
        kernel = (psf + step_size * change.view_as(psf)).relu() + 1e-12
        return kernel / kernel.sum()

    def cost(unknowns: Tensor, local: bool) -> Tensor:
        """Return the negative log-likelihood, plus Gaussian priors on the unknowns."""
        theta, anisotropy, change = unknowns.split(sizes)
        scene = amplitude + theta[0] + (theta[1] - 2.6 + theta[2] * log_f) * log_f
        scene = scene + 3 * anisotropy.index_select(0, direction).view_as(scene)
        scene = scene.clamp(-40, 40).exp()
        blur = spectrum(changed_psf(change), window.grid)
        signal = power(blur) * scene
        noise = (floor + 2 * theta[3] + theta[4] * log_f).clamp(-40, 40)
        expected = signal + LEAK * scene + noise.exp()
        ratio = periodogram / expected
        prior = 12 * change.square().sum() + 30 * anisotropy.square().sum()
        total = prior / (periodogram.numel() * len(slopes))
        if local:  # The scene's variance may differ between cells, and is profiled out.
            explained = band * signal / expected
            response = hermitian(scene.sqrt() / expected, window.grid)
            detail = invert(slopes * (blur.conj() * response), window.grid)
            cells = functional.avg_pool2d(window.crop(detail).square().sum(1), CELL, CELL // 2)
            dof, ratio = (weights * explained).sum(), ratio * (1 - explained)
            total = total + dof * ((cells / dof + VARIANCE_FLOOR).log().mean() + 1)
        return total + (weights * (expected.log() + ratio)).sum()

    unknowns = _minimise(partial(cost, local=False), psf.new_zeros(sum(sizes)), sum(sizes[:2]), 12)
    unknowns = _minimise(partial(cost, local=False), unknowns, sum(sizes), steps // 2)
    unknowns = _minimise(partial(cost, local=True), unknowns, sum(sizes), steps)
    return changed_psf(unknowns.split(sizes)[2])


def _minimise(cost: Callable[[Tensor], Tensor], start: Tensor, free: int, steps: int) -> Tensor:
    """Return ``start`` after steps of L-BFGS on its first ``free`` values.

    The optimiser stays on the host, since it branches on its values many times in each step.
    """
    values = start[:free].to("cpu", copy=True)
    optimiser = torch.optim.LBFGS(
        [values], max_iter=steps, history_size=20, line_search_fn="strong_wolfe"
    )

    def evaluate() -> Tensor:
        point = torch.cat([values.to(start.device), start[free:]]).requires_grad_()
        value = cost(point)
        both = torch.cat([value.detach()[None], *torch.autograd.grad(value, point)]).cpu()
        values.grad = both[1 : 1 + free]
        return both[0]

    optimiser.step(evaluate)
    return torch.cat([values.to(start.device), start[free:]])
