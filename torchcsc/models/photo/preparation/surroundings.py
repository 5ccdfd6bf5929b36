"""Predicting what lies beyond the frame from a scene with few edges.

A Gaussian model spreads the light of something bright just outside into ripples along the frame,
which a few stages cannot remove. The ripples are broad, so a sketch at half size finds their cause.
"""

from operator import sub

import torch
from torch import Tensor
from torch.nn import functional

from torchcsc.ops.boundary import Window, fill_holes
from torchcsc.ops.differences import gradients, gradients_adjoint
from torchcsc.ops.fourier import (
    convolve,
    hermitian,
    invert,
    laplacian_response,
    power,
    spectrum,
    transform,
)
from torchcsc.ops.sampling import from_sample_planes, sample_planes
from torchcsc.ops.statistics import per_sample
from torchcsc.runtime import maybe_any
from torchcsc.solvers.prediction import band_solvers, predict_hidden

ITERATIONS = 8
EDGE = 0.06  # the least step between pixels of the sketch, in working units
STIFFNESS = 80  # ADMM's ρ over the variance of the noise
ALIASING = 0.008  # counted as noise
RELAXATION = 1.6
SKETCHED_PSFS = range(13, 400)  # Narrower ones carry little light into the frame.
# A harmonic fill, of order 1, flattens highlights; a biharmonic one overshoots beside texture.
INPAINTING_ORDER = 1.5


def predict_surroundings(
    light: Tensor,
    unreliable: Tensor,
    window: Window,
    psf: Tensor | None,
    noise: Tensor,
    holes: Tensor | None = None,
) -> Tensor:
    """Replace ``light`` by predictions beyond the window and where it is ``unreliable``.

    ``holes`` marks the unreliable samples that the caller's mask hides.
    """
    blur = None if psf is None else spectrum(psf, window.grid)
    mtf_squared = None if blur is None else power(blur)
    hidden = ~window.pad(~window.crop(unreliable))
    only_border = not maybe_any(window.crop(unreliable), wait=True)
    small = window.size == window.grid or min(window.size) < 16
    if psf is None or small or int(max(psf.shape[2:])) not in SKETCHED_PSFS:
        return predict_hidden(
            light, hidden, window, mtf_squared, noise, holes, only_border=only_border
        )
    whole = Window(window.grid, (0, 0), window.grid)
    if holes is not None:  # Taken as observed, the mirrored padding would ring into the holes.
        filled = predict_hidden(light, hidden, window, mtf_squared, noise, holes)
        light, unreliable = torch.where(holes, filled, light), unreliable & ~holes
    if not only_border:
        light = predict_hidden(
            light, window.pad(window.crop(unreliable)), whole, mtf_squared, noise
        )
    half = Window(*(tuple(n // 2 for n in lengths) for lengths in window))
    sketch = _sketch(functional.avg_pool2d(light, 2), half, _halved(psf), noise)
    expected = convolve(functional.interpolate(sketch, scale_factor=2.0), blur)
    rest = predict_hidden(
        light - expected, hidden, window, mtf_squared, noise, only_border=only_border
    )
    return expected + rest


def inpainted(light: Tensor, holes: Tensor, noise: Tensor) -> Tensor:
    """Turn a harmonic fill of the holes into a stiffer one, on a periodic grid.

    Conjugate gradients remove a broad error slowly, so they first run at half the size.
    """
    grid = tuple(light.shape[2:])
    if not any(n % 2 for n in grid) and min(grid) >= 16:
        coarse, wide = (functional.avg_pool2d(x.to(light.dtype), 2) for x in (light, holes))
        if maybe_any(wide == 1, wait=True):
            change = inpainted(coarse, wide == 1, noise / 2) - coarse
            light = light + holes * functional.interpolate(change, grid, mode="bilinear")
    whole = Window(grid, (0, 0), grid)
    return predict_hidden(light, holes, whole, None, noise, holes, INPAINTING_ORDER)


def predict_samples(
    light: Tensor,
    unreliable: Tensor,
    window: Window,
    mtf_squared: Tensor | None,
    noise: Tensor,
    pattern: Tensor,
) -> Tensor:
    """Predict the hidden samples of a regular pattern, each of whose planes is a small image."""
    period = pattern.shape[1]
    small = Window(*(tuple(-(-n // period) for n in lengths) for lengths in window))
    small = small._replace(size=tuple(map(min, small.size, map(sub, small.grid, small.offset))))
    known = sample_planes((~unreliable).to(light.dtype), pattern)
    planes = sample_planes(light, pattern) * known
    guess = small.mirror(fill_holes(small.crop(planes), small.crop(known)))
    mtf_squared = None if mtf_squared is None else _low_frequencies(mtf_squared, small.grid)
    guess = predict_hidden(torch.lerp(guess, planes, known), known == 0, small, mtf_squared, noise)
    return from_sample_planes(guess, pattern, light.shape[1])


def _low_frequencies(response: Tensor, grid: tuple[int, ...]) -> Tensor:
    """Crop a real half spectrum to that of a smaller grid."""
    rows, columns = grid[0] // 2, grid[1] // 2 + 1
    low = torch.cat([response[:, :, :rows], response[:, :, rows - grid[0] :]], 2)[..., :columns]
    return hermitian(low, grid)


def _sketch(light: Tensor, window: Window, psf: Tensor, noise: Tensor) -> Tensor:
    """Estimate a scene with sparse gradients by ADMM, with exact hidden rows and columns."""
    blur, laplacian = spectrum(psf, window.grid), laplacian_response(light) + 1e-4
    rho = STIFFNESS * (per_sample(noise, light).square() + ALIASING**2)
    gain = 1 / (power(blur) + rho * laplacian)
    from_light, from_edges = blur.conj() * gain, rho * gain
    solvers = band_solvers(window, power(blur) / (rho * laplacian) + 1)
    data = transform(light, 2) * from_light
    prior, edges, dual = torch.zeros_like(data), None, light.new_zeros(())
    for _ in range(ITERATIONS):
        for solve in solvers:
            light = solve(invert((data + prior) * blur, window.grid) - light, light)
            data = transform(light, 2) * from_light
        scene = invert(data + prior, window.grid)
        differences = gradients(scene)
        differences = dual + (
            differences if edges is None else torch.lerp(edges, differences, RELAXATION)
        )
        dual = differences * (
            EDGE**2 / (2 * differences.square().mean(1, keepdim=True)).clamp_min(EDGE**2)
        )
        edges = differences - dual
        prior = transform(gradients_adjoint(edges - dual), 2) * from_edges
    return scene


def _halved(psf: Tensor) -> Tensor:
    """Return what a PSF does to the means of 2×2 cells of a scene that is constant in each."""
    widths: list[int] = []
    for size in psf.shape[2:]:
        reach = (size // 2 + 1) // 2 * 2 + 1
        widths = [reach - size // 2, reach - (size - 1) // 2, *widths]
    return 4 * functional.avg_pool2d(functional.avg_pool2d(functional.pad(psf, widths), 2, 1), 2)
