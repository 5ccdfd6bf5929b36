"""One round of kernel estimation: predict the sharp edges, then fit a PSF to them.

An image deblurred with a wrong PSF explains the observation with that same PSF, so a fit to it
does not move. Small networks are therefore trained to predict the edges that bring the next fit
nearest to the true PSF. They merge the loops of an intricate shake, so a fit to the edges of an
L0 deconvolution comes first.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchcsc.models.blocks import Conv3x3, Residual, softsign
from torchcsc.ops.boundary import Window, dilate
from torchcsc.ops.differences import gradients
from torchcsc.ops.fourier import fast_size, invert, laplacian_response, spectrum, transform
from torchcsc.psf.blind.deconvolution import View, extrapolate, l0_deconvolution, tikhonov
from torchcsc.psf.blind.shapes import radius

WIDTH = 32
FIT_ITERATIONS = 40
FLOOR = 0.03  # A least-squares fit is set to zero below this share of its peak.


class Refiner(nn.Module):
    kind = "refiner"  # as stored files call it

    def __init__(self) -> None:
        super().__init__()
        self.enter = nn.Conv2d(9, WIDTH, 4, stride=2, padding=1)
        self.fine, self.coarse = Residual(WIDTH), Residual(2 * WIDTH)
        self.down = nn.Conv2d(WIDTH, 2 * WIDTH, 2, stride=2)
        self.up = nn.Conv2d(2 * WIDTH, WIDTH, 1)
        self.leave = nn.Sequential(
            Conv3x3(WIDTH, WIDTH, 3, padding=1), nn.ReLU(), nn.Conv2d(WIDTH, 5 * 4, 1)
        )
        self.tidy = nn.Sequential(
            nn.Conv2d(5, 24, 5, padding=2), Residual(24), nn.ReLU(), nn.Conv2d(24, 2, 3, padding=1)
        )
        self.log_ridges = nn.Linear(4, 2)
        for parameter in (*self.leave[-1].parameters(), *self.tidy[-1].parameters()):
            nn.init.zeros_(parameter)
        with torch.no_grad():  # A wide PSF is smooth, and weak edges need more regularisation.
            self.log_ridges.weight.copy_(torch.tensor([[-0.5, 0, 0, 0], [-0.5, 0, 0.5, 0.2]]))
            self.log_ridges.bias.copy_(torch.tensor([-0.7, -2.0]))

    def forward(self, view: View, psf: Tensor) -> Tensor:
        """Return a better estimate of ``psf``, of the same odd size."""
        observed, window = extrapolate(view, psf)
        inside = window.pad(torch.ones_like(view.images))
        unusable = window.pad(view.unusable)
        with torch.no_grad():
            psf = _least_squares_fit(observed, psf, inside, inside * ~dilate(unusable))
        blur = spectrum(psf, window.grid)
        edges, weights = self._edges(observed, blur, unusable, view.shrink)
        auto, cross, energy = _correlations(edges * inside, observed, blur, weights * inside)
        stats = [(energy.log() / 3).tanh(), torch.full_like(energy, 1 / view.shrink)]
        stats += [(radius(psf) + 1).log() - 1, -psf.max().log() / 2 - 1]
        ridges = (3 * self.log_ridges(torch.stack(stats))).exp()
        fitted, descent = _nonnegative_fit(auto, cross, ridges, psf)
        return self._denoised(fitted, psf, descent, stats[:2])

    def _edges(
        self, observed: Tensor, blur: Tensor, unusable: Tensor, shrink: float
    ) -> tuple[Tensor, Tensor]:
        """Return the predicted gradients of the sharp image, and weights for the observed ones."""
        deconvolve = tikhonov(observed, blur)
        smooth, detailed = deconvolve(0.03, None), deconvolve(0.002, None)
        sparse = l0_deconvolution(deconvolve, smooth, [3**step for step in range(1, 7)])
        steps = [gradients(x) for x in (sparse, detailed, smooth)]
        flags = [unusable.to(observed.dtype), torch.full_like(observed, 1 / shrink)]
        inputs = torch.cat([*(softsign(30 * x) for x in steps), softsign(5 * smooth), *flags], 1)
        features = self.enter(inputs.contiguous(memory_format=torch.channels_last))
        features = self.fine(features)
        context = self.up(self.coarse(self.down(features)))
        features = features + functional.interpolate(context, features.shape[2:])
        outputs = functional.pixel_shuffle(self.leave(features).contiguous(), 2) / 2
        keep, add, offset, weights = outputs.split([1, 1, 2, 1], dim=1)
        edges = (1 + keep) * steps[0] + add * steps[1] + 0.03 * offset
        return edges, (2 * weights + 3).sigmoid() * ~dilate(unusable)

    def _denoised(
        self, fitted: Tensor, start: Tensor, descent: Tensor, stats: list[Tensor]
    ) -> Tensor:
        """Return the fitted PSF without the specks that noise and texture leave in it."""
        peak = fitted.max() + 1e-6
        stats = [value.expand_as(fitted) for value in stats]
        inputs = torch.stack([2 * fitted / peak, 2 * start / start.max(), descent / peak, *stats])
        gain, offset = self.tidy(inputs) / 2
        denoised = (fitted / peak * (1 + gain) + 0.4 * offset - 0.04).relu() + 1e-6 * start
        return denoised / denoised.sum()


def _least_squares_fit(observed: Tensor, psf: Tensor, inside: Tensor, weights: Tensor) -> Tensor:
    blur = spectrum(psf, observed.shape[2:])
    sparse = l0_deconvolution(tikhonov(observed, blur), observed, [2**n for n in range(13)])
    auto, cross, energy = _correlations(gradients(sparse) * inside, observed, blur, weights)
    fitted, _ = _nonnegative_fit(auto, cross, functional.pad(1 / energy[None], (0, 1)), psf)
    fitted = fitted * (fitted > FLOOR * fitted.max()) + 1e-9 * psf
    return fitted / fitted.sum()


def _correlations(
    edges: Tensor, observed: Tensor, blur: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the edges' normalised auto- and cross-correlation with the data, and their energy."""
    grid, edges = observed.shape[2:], transform(edges, 2)
    # Beyond the frame and where the weights are low, the present PSF stands in for the observation.
    target = torch.lerp(invert(edges * blur, grid), gradients(observed), weights)
    products = torch.stack([edges, transform(target, 2)]) * edges.conj()
    auto, cross = invert(products.sum((1, 2)), grid)
    energy = auto[0, 0] + 1e-3
    return auto / energy, cross / energy, energy


def _nonnegative_fit(
    auto: Tensor, cross: Tensor, ridges: Tensor, start: Tensor
) -> tuple[Tensor, Tensor]:
    """Return a non-negative PSF fitted by FISTA (Beck and Teboulle, 2009), and its last descent.

    ``ridges`` weigh the squared norms of the PSF and of its gradients.
    """
    grid = tuple(fast_size(2 * n - 1) for n in start.shape)
    window = Window(tuple(start.shape), (0, 0), grid)
    system = spectrum(_lags(auto, [2 * n - 1 for n in start.shape]), grid).real
    system = system + ridges[0] + ridges[1] * laplacian_response(start.new_empty(1, 1, *grid))
    # A gradient step is a filter plus a constant, both of which hold the inverse FFT's 1/N.
    rate, size = 1 / system.max(), grid[0] * grid[1]
    constant = transform(window.pad(_lags(cross, list(start.shape))), 2) * (rate / size)
    response = ((1 - rate * system) / size).to(constant.dtype)
    lowest, highest = start.new_zeros(()), window.pad(torch.full_like(start, torch.inf))
    psf = extrapolated = window.pad(start)
    for number in range(FIT_ITERATIONS):
        point, last = extrapolated, psf
        stepped = invert(constant.addcmul(response, transform(point, 2)), grid, scaled=False)
        psf = stepped.clamp(lowest, highest)
        extrapolated = torch.lerp(psf, last, -number / (number + 3))
    return window.crop(psf), window.crop(stepped - point) / rate


def _lags(correlation: Tensor, size: list[int]) -> Tensor:
    """Return the ``size`` lags nearest to zero, with zero in the middle."""
    for axis, count in enumerate(size):
        lags = torch.arange(count, device=correlation.device) - count // 2
        correlation = correlation.index_select(axis, lags % correlation.shape[axis])
    return correlation
