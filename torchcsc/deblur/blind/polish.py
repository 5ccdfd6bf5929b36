"""Fitting an estimated PSF to the image's power spectrum.

Edges give a shake's outline, but misplace the zeros of its spectrum, and that is what rings. The
image's spectrum shows those zeros exactly, and lacks only the phase, which the outline supplies.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from torchcsc.operators.fourier import curvature, fast_size, power, spectrum

LOWEST, HIGHEST = 0.015, 0.5  # cycles per pixel
DIRECTIONS = 48
LEAK = 0.003  # the share of power that clipping, curves and the frame leave in the zeros
FADE = 0.12  # of the frame's width, at each side


@torch.inference_mode(False)
def polished(images: Tensor, psf: Tensor) -> Tensor:
    """The likeliest PSF near this one, for a scene whose spectrum is smooth along each ray."""
    seen, grid = _periodogram(images.clone())
    psf = psf.clone()
    down = torch.fft.fftfreq(grid[0], device=psf.device)[:, None]
    across = torch.fft.rfftfreq(grid[1], device=psf.device)
    frequency = torch.hypot(down, across)
    used = (frequency > LOWEST) & (frequency < HIGHEST)
    seen, octave = seen[used] + 1e-12, (10 * frequency[used]).log()
    direction = (torch.atan2(across, down)[used] * (DIRECTIONS / torch.pi)).round().long()
    leeway = 0.3 * ((psf + 0.3 * functional.max_pool2d(psf[None], 3, 1, 1)[0]) * psf.max()).sqrt()

    def passed(kernel: Tensor) -> Tensor:
        return power(spectrum(kernel, grid))[used]

    height = ((seen / passed(psf).clamp_min(0.01)).log() + 2.6 * octave)[octave < 0].mean() + 0.5
    floor = seen[frequency[used] > 0.8 * HIGHEST].log().mean()
    laws, rays, change = (psf.new_zeros(n).requires_grad_() for n in (5, DIRECTIONS, psf.shape))

    def changed() -> Tensor:
        kernel = (psf + leeway * change).relu() + 1e-12
        return kernel / kernel.sum()

    def cost() -> Tensor:
        """Whittle's likelihood, with Gaussian priors on the changes."""
        scene = height + laws[0] + (laws[1] - 2.6 + laws[2] * octave) * octave
        scene = scene + 3 * rays.index_select(0, direction % DIRECTIONS)
        noise = floor + 2 * laws[3] + laws[4] * octave
        expected = (passed(changed()) + LEAK) * scene.clamp(-40, 40).exp()
        expected = expected + noise.clamp(-40, 40).exp()
        priors = 12 * change.square().sum() + 30 * rays.square().sum()
        return (expected.log() + seen / expected).mean() + priors / (len(seen) * len(images))

    _minimise(cost, [laws, rays], 15)
    _minimise(cost, [laws, rays, change], 40)
    return changed().detach()


def _periodogram(images: Tensor) -> tuple[Tensor, list[int]]:
    """Taken from the gradients, whose flat spectrum leaks little under a light taper."""
    gradients = torch.cat([images.diff(dim=2)[..., 1:], images.diff(dim=3)[..., 1:, :]], dim=1)
    size, grid = gradients.shape[2:], [fast_size(n) for n in gradients.shape[2:]]
    places = ((torch.arange(n, device=images.device) + 0.5) / n for n in size)
    rows, columns = ((x.minimum(1 - x) / FADE).clamp_max(1).mul(torch.pi / 2).sin() for x in places)
    taper = torch.outer(rows, columns).square()
    energy = power(torch.fft.rfft2(gradients * taper / taper.norm(), grid)).sum(1).mean(0)
    return energy / (curvature(images.new_empty(1, 1, *grid)) + 1e-6), grid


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
