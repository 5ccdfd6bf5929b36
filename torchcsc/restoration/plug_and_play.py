"""Restoring through any linear operator, with a model as the denoiser of half-quadratic splitting.

The schedule is that of Zhang, Li, Zuo, Zhang, Van Gool and Timofte (2022). They are given the
noise level. Here it is estimated on the way, by cross-validation on a few hidden samples.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchcsc.ops import conjugate_gradients
from torchcsc.ops.boundary import fast_window, padded_window
from torchcsc.ops.complex_maps import to_complex, to_real
from torchcsc.ops.fourier import convolve, laplacian_response
from torchcsc.ops.statistics import magnitude, per_sample
from torchcsc.progress import Progress
from torchcsc.solvers.measurement import Measurement

Denoise = Callable[[Tensor, Tensor | None], Tensor]  # takes real images and their noise levels
ITERATIONS, LAST_ITERATIONS = 28, 4  # The last ones use the hidden samples too.
DECAY = 0.85  # of the denoiser's level in each iteration, until it meets the noise
PRIOR_WEIGHT = 0.23
SMOOTHNESS = 0.03  # the weight of the first guess's squared gradient, over the data's curvature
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
    random = torch.Generator().manual_seed(SEED)
    chance = torch.rand(values.shape, generator=random, dtype=torch.float32)
    hidden, part = (chance < HIDDEN_SHARE).to(values.device), whole
    if noise is None:
        part = Measurement(operator, values, ~hidden * whole.W2.sqrt(), 2)
        part.place(window, is_complex)
        guess = part.estimate.view(guess.shape)
    image = fitted = _smooth_fit(part, window.mirror(to_real(guess) if is_complex else guess))
    gain, unit = whole.curvature.detach().sqrt(), magnitude(image)
    sigma = unit.flatten() * (2 * (image.detach() / unit).flatten(1).std(1) + 1e-9)
    level = sigma * gain if noise is None else noise.expand_as(sigma)
    ceiling = torch.full_like(level, torch.inf)
    # The data step puts noise only into the pixels that the operator sees.
    probe = torch.rand(image.shape[1:], generator=random, dtype=torch.float32).to(image)
    seen = window.crop(whole.hessian()(probe.expand_as(image))) != 0
    seen_share = seen.to(sigma.dtype).flatten(1).mean(1)
    for number in range(ITERATIONS):
        early = number < ITERATIONS - LAST_ITERATIONS
        if noise is None and early and number:  # The first guess may fit the noise as well.
            inner, outer = _residual_levels(whole, image.detach(), hidden)
            # No noise exceeds the error of a prediction. Without that bound, a level that is too
            # high smooths the image, whose residuals then raise the level further.
            ceiling = ceiling.minimum(outer)
            level = (inner.sqrt() * outer.sqrt()).minimum(ceiling)
        least = (level / strength / gain).maximum(sigma / 300)
        sigma = (DECAY * sigma).maximum(least)
        rho = per_sample(PRIOR_WEIGHT * (gain * least / sigma).square(), image)
        fitted = (part if early else whole).prox(rho)(image, fitted)[0]
        # Flips keep the denoiser's errors from adding up at the same places.
        axes = [axis for axis in (2, 3) if number >> (axis - 2) & 1]
        flipped, rms_sigma = fitted.flip(axes), seen_share.sqrt() * sigma
        if is_complex:
            image = to_real(denoise_complex(denoise, to_complex(flipped), rms_sigma)).flip(axes)
        else:
            image = denoise(flipped, rms_sigma).flip(axes)
        if progress is not None:
            progress((number + 1) / ITERATIONS)
    image = to_complex(window.crop(image)) if is_complex else window.crop(image)
    return image if whole.batched else image[0], level


def _smooth_fit(measurement: Measurement, start: Tensor) -> Tensor:
    """Return the Tikhonov solution, which interpolates what the operator does not see.

    A denoiser would take the pattern of a sparse back-projection for detail, and keep it.
    """
    weight, hessian = SMOOTHNESS * per_sample(measurement.curvature, start), measurement.hessian()

    def system(x: Tensor) -> Tensor:
        bends = (x.diff(2, axis, x.narrow(axis, 0, 1), x.narrow(axis, -1, 1)) for axis in (2, 3))
        return hessian(x) - weight * sum(bends)

    return conjugate_gradients.solve(system, -measurement.gradient(torch.zeros_like(start)), start)


def denoise_complex(denoise: Denoise, images: Tensor, sigma: Tensor | None) -> Tensor:
    """Remove the smooth part of the phase, denoise both parts, and put the phase back."""
    lowpass = torch.exp(-0.5 * PHASE_SCALE**2 * laplacian_response(images.real))
    smooth = torch.complex(convolve(images.real, lowpass), convolve(images.imag, lowpass))
    phase = torch.where(smooth == 0, 1, smooth).sgn()
    turned = images * phase.conj()
    return torch.complex(denoise(turned.real, sigma), denoise(turned.imag, sigma)) * phase


@torch.no_grad()
def _residual_levels(
    measurement: Measurement, image: Tensor, hidden: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the residuals' standard deviations in the fitted and in the hidden samples.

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
    outer = outer.where(outer.isfinite(), inner)
    return (inner / median_over_sigma).nan_to_num(), (outer / median_over_sigma).nan_to_num()
