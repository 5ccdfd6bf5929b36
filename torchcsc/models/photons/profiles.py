"""Giving point sources Gaussian profiles of similar widths, wherever the counts allow that.

The counts fix a source's flux and place, and roughly its width, but hardly its single samples,
which a free fit therefore fills with noise.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcsc.models.photons.exposure import Exposure

STEPS = 4  # of Gauss-Newton, before and again after the widths are compared
# The rise of χ², for each sample of a patch, at which a Gaussian and a free profile count equally.
TOLERANCE = 0.5


class _Misfit(NamedTuple):
    """χ² as a function of each source's profile, which sums to 1 over the samples of a patch."""

    free: Tensor  # (sources, samples), the profiles that were fitted freely
    gram: Tensor  # (samples, samples), the inner products of blurred samples
    pull: Tensor  # (sources, samples), the back-projected residual over the flux
    precision: Tensor  # (sources, 1), the squared flux over the variance of the counts

    def rise(self, profile: Tensor) -> Tensor:
        change = profile - self.free
        return (change * (change @ self.gram - 2 * self.pull)).sum(1, keepdim=True) * self.precision


def with_gaussian_profiles(
    exposure: Exposure, points: Tensor, expected: Tensor, peaks: Tensor, radii: list[int]
) -> Tensor:
    """Return ``points`` with the profile within ``radii`` of each peak replaced, at equal flux.

    ``expected`` holds the counts that the whole scene gives, with those points in it. ``peaks``
    are indices ``(sources, axes)``.
    """
    grid, samples = points.shape[2:], points.flatten()
    offsets = torch.cartesian_prod(*(torch.arange(-n, n + 1, device=peaks.device) for n in radii))
    places = _flat_indices(peaks[:, None] + offsets, grid)
    powers = torch.cat([offsets, offsets.square()], dim=1).to(points.dtype)
    # Where patches overlap, each sample goes mostly to the nearer and brighter source.
    distances = offsets.square().sum(1).to(points.dtype)
    claims = samples[_flat_indices(peaks, grid)][:, None] * (-distances / 2).exp().clamp_min(1e-9)
    claimed = torch.zeros_like(samples).index_add(0, places.flatten(), claims.flatten())
    free = samples[places] * (claims / claimed[places])
    flux = free.sum(1, keepdim=True)
    residual = exposure.back_projected(exposure.weight * (exposure.counts - expected))
    variance = (expected.flatten()[places] * free).sum(1, keepdim=True) / flux / 2 + 1
    misfit = _Misfit(
        free / flux,
        exposure.autocorrelation().flatten()[_flat_indices(offsets[:, None] - offsets, grid)],
        residual.flatten()[places] / flux,
        flux.square() / variance,
    )
    gaussians = _gaussians(misfit, powers)
    share = 1 / (1 + (misfit.rise(gaussians).relu() / (TOLERANCE * len(offsets))).square())
    change = share * (flux * gaussians - free)
    return samples.index_add(0, places.flatten(), change.flatten()).view(points.shape).relu()


def _gaussians(misfit: _Misfit, powers: Tensor) -> Tensor:
    """Fit each source by itself, and again with a prior from all their widths (empirical Bayes).

    The parameters are the coefficients of ``powers`` in a Gaussian's exponent: those of the offsets
    give its place, and those of their squares its widths.
    """
    ndim = powers.shape[1] // 2
    centre, squares = (misfit.free @ powers).chunk(2, dim=1)
    variance = (squares - centre.square()).clamp_min(0) + 0.1
    start = torch.cat([centre / variance, -0.5 / variance], dim=1)
    vague = torch.ones_like(start)
    own, hessian = _fitted(misfit, powers, start, start, vague)
    errors = torch.linalg.inv(hessian).diagonal(dim1=1, dim2=2)[:, ndim:]
    brightest = misfit.precision[:, 0].argsort(descending=True)[: max(len(own) // 4, 5)]
    widths, error = own[brightest, ndim:], errors[brightest].quantile(0.5, dim=0)
    usual = widths.quantile(0.5, dim=0)
    # The median of a squared normal deviate is 0.455. A median is itself uncertain.
    scatter = (widths - usual).square().quantile(0.5, dim=0) / 0.455
    spread = (scatter - error).relu() + 2 * error / len(widths)
    prior = torch.cat([own[:, :ndim], usual.expand(len(own), -1)], dim=1)
    strength = torch.cat([vague[:, :ndim], 1 / spread.expand(len(own), -1)], dim=1)
    return (_fitted(misfit, powers, own, prior, strength)[0] @ powers.T).softmax(1)


def _fitted(
    misfit: _Misfit, powers: Tensor, start: Tensor, prior: Tensor, strength: Tensor
) -> tuple[Tensor, Tensor]:
    """Minimise χ² plus ``strength`` × the squared distance from ``prior``, and add the Hessian."""
    coefficients = start
    for _ in range(STEPS):
        profile = (coefficients @ powers.T).softmax(1)
        jacobian = profile[:, None] * (powers.T - (profile @ powers)[..., None])
        pull = (misfit.free - profile) @ misfit.gram + misfit.pull
        slope = (jacobian @ pull[..., None])[..., 0] * misfit.precision
        hessian = jacobian @ misfit.gram @ jacobian.mT * misfit.precision[..., None]
        # The damping keeps the system regular in float32 for a bright source of one sample.
        damping = 1e-5 * hessian.diagonal(dim1=1, dim2=2).amax(1, keepdim=True)
        hessian = hessian + torch.diag_embed(strength + damping)
        step = torch.linalg.solve(hessian, slope + strength * (prior - coefficients))
        coefficients = coefficients + step / step.abs().amax(1, keepdim=True).clamp_min(1)
    return coefficients, hessian


def _flat_indices(places: Tensor, grid: torch.Size) -> Tensor:
    """Turn places ``(..., axes)`` on a periodic grid into indices of the flattened grid."""
    indices = torch.zeros_like(places[..., 0])
    for axis, length in enumerate(grid):
        indices = indices * length + places[..., axis] % length
    return indices
