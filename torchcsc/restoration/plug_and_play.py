"""Restoring through any linear operator, with a model as the denoiser of half-quadratic splitting.

The schedule is that of Zhang, Li, Zuo, Zhang, Van Gool and Timofte (2022). They are given the
noise level. Here it is estimated on the way, by cross-validation on a few hidden samples.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchcsc.ops.boundary import fast_window, padded_window
from torchcsc.ops.complex_maps import to_complex, to_real
from torchcsc.ops.fourier import convolve, laplacian_response
from torchcsc.ops.statistics import per_sample
from torchcsc.progress import Progress
from torchcsc.solvers.measurement import Measurement

Denoise = Callable[[Tensor, Tensor], Tensor]  # takes real images and their noise levels
ITERATIONS, LAST_ITERATIONS = 28, 4  # The last ones use the hidden samples too.
DECAY = 0.85  # of the denoiser's level in each iteration, until it meets the noise
PRIOR_WEIGHT = 0.23
HIDDEN_SHARE = 0.03
SEED = 918273645  # Noise that was simulated from the same seed would depend on what is hidden.
PHASE_SCALE = 4  # pixels over which the phase of a complex image is smoothed


def restore_through(
    operator: Any,
    values: Tensor,
    mask: Tensor | None,
    noise: Tensor | None,
    denoise: Denoise,
    strength: float,
    progress: Progress | None,
) -> tuple[Tensor, Tensor]:
    """Return the signal that ``values`` measured, and the noise level of each sample."""
    whole = Measurement(operator, values, mask, 2)
    guess = whole.estimate if whole.batched else whole.estimate[None]
    if not values.numel():
        return whole.estimate, guess.real.new_zeros(len(guess))
    size, reach, is_complex = tuple(guess.shape[2:]), whole.reach(), guess.is_complex()
    window = padded_window(size, 0) if reach is None else fast_window(size, (1, 1), reach, 0)
    whole.place(window, is_complex)
    chance = torch.rand(values.shape, generator=torch.Generator().manual_seed(SEED))
    hidden, part = (chance < HIDDEN_SHARE).to(values.device), whole
    if noise is None:
        part = Measurement(operator, values, ~hidden * whole.W2.sqrt(), 2)
        part.place(window, is_complex)
        guess = part.estimate.view(guess.shape)
    image = fitted = window.mirror(to_real(guess) if is_complex else guess)
    gain, tiny = whole.curvature.detach().sqrt(), torch.finfo(image.dtype).tiny
    sigma = 2 * image.detach().flatten(1).std(1) + tiny**0.25
    level = sigma * gain if noise is None else noise.expand_as(sigma)
    for number in range(ITERATIONS):
        early = number < ITERATIONS - LAST_ITERATIONS
        if noise is None and early and number:  # The first guess may fit the noise as well.
            level = _noise_from_residuals(whole, image.detach(), hidden)
        least = (level / strength / gain).maximum(sigma / 300)
        sigma = (DECAY * sigma).maximum(least)
        rho = per_sample(PRIOR_WEIGHT * (gain * least / sigma).square(), image)
        fitted = (part if early else whole).prox(rho)(image, fitted)[0]
        # Flips keep the denoiser's errors from adding up at the same places.
        axes = [axis for axis in (2, 3) if number >> (axis - 2) & 1]
        flipped = fitted.flip(axes)
        if is_complex:
            image = to_real(denoise_complex(denoise, to_complex(flipped), sigma)).flip(axes)
        else:
            image = denoise(flipped, sigma).flip(axes)
        if progress is not None:
            progress((number + 1) / ITERATIONS)
    image = to_complex(window.crop(image)) if is_complex else window.crop(image)
    return image if whole.batched else image[0], level


def denoise_complex(denoise: Denoise, images: Tensor, sigma: Tensor) -> Tensor:
    """Remove the smooth part of the phase, denoise both parts, and put the phase back."""
    lowpass = torch.exp(-0.5 * PHASE_SCALE**2 * laplacian_response(images.real))
    smooth = torch.complex(convolve(images.real, lowpass), convolve(images.imag, lowpass))
    phase = torch.where(smooth == 0, 1, smooth).sgn()
    turned = images * phase.conj()
    return torch.complex(denoise(turned.real, sigma), denoise(turned.imag, sigma)) * phase


@torch.no_grad()
def _noise_from_residuals(measurement: Measurement, image: Tensor, hidden: Tensor) -> Tensor:
    """Return the geometric mean of the residuals' levels in the fitted and in the hidden samples.

    The first is below the noise and the second above it, for a linear smoother by the same factor.
    """
    residual = measurement.residual(image).abs()
    residual = residual.where((measurement.values != 0) & (measurement.W2 > 0), torch.nan)
    inner, outer = (
        # Along an axis, CUDA refuses nanmedian in deterministic mode.
        torch.stack(
            [x.nanmedian() for x in residual.where(chosen, torch.nan).reshape(len(image), -1)]
        )
        for chosen in (~hidden, hidden)
    )
    median_over_sigma = 1.177 if measurement.values.is_complex() else 0.6745
    mean = (inner * outer.where(outer.isfinite(), inner)).sqrt()
    return (mean / median_over_sigma).nan_to_num()
