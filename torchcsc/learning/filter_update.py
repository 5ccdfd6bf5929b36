"""The dictionary update: a least-squares step on the filters, with the codes held fixed."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsc.backends.fourier import correlate, synthesise
from torchcsc.ops.boundary import Window
from torchcsc.ops.fourier import invert, last_axes, spectrum, transform
from torchcsc.ops.scales import Scales, layout_of, split_scales, stack_scales, unit_norm
from torchcsc.ops.statistics import per_sample

MOMENTUM = 0.6
MEMORY = 0.8  # This share of the accumulated code energies is kept at each step.
DAMPING = 0.01  # This share of the mean energy is added to each filter's.


class Constraints(NamedTuple):
    """What is required of each filter besides unit norm."""

    zero_mean: bool
    rank_one: bool
    nonnegative: bool = False

    def project(self, filters: Tensor) -> Tensor:
        """Return the nearest filters ``(M, C, *kernel)`` that satisfy the constraints."""
        filters = self._without_mean(filters)
        if self.nonnegative:  # A filter with no positive tap changes its sign, and so survives.
            positive = per_sample((filters > 0).flatten(1).any(1), filters)
            filters = filters.where(positive, -filters).relu()
        if self.rank_one:
            matrices = filters.flatten(2)
            # The matrices are small, and not every device has an SVD.
            pattern = torch.linalg.svd(matrices.cpu(), full_matrices=False).U[..., :1].to(matrices)
            filters = (pattern @ (pattern.mT @ matrices)).view_as(filters)
        return unit_norm(filters.abs() if self.nonnegative else filters)

    def tangent(self, filters: Tensor, change: Tensor) -> Tensor:
        """Return the part of ``change`` that keeps the filters' means and norms, to first order."""
        change = self._without_mean(change)
        change = change.where(filters > 0, change.relu()) if self.nonnegative else change
        return change - filters * (change * filters).sum(last_axes(filters.ndim - 1), keepdim=True)

    def _without_mean(self, filters: Tensor) -> Tensor:
        if not self.zero_mean:
            return filters
        return filters - filters.mean(last_axes(filters.ndim - 2), keepdim=True)


class Statistics(NamedTuple):
    """What one minibatch says about the filters.

    Attributes:
        correlation: The codes correlated with the weighted residual, which is minus the gradient:
            ``(M, C, *grid)``, with the origin at ``grid // 2``.
        energy: The sum of each filter's squared codes, ``(M, 1, 1, …)``.
    """

    correlation: Tensor
    energy: Tensor


class FilterUpdate:
    """Holds the filters, and moves them toward the least-squares fit of each minibatch.

    Sparse codes are almost uncorrelated, so the Hessian of the data term is close to a diagonal
    that holds the energy of each filter's codes. The gradient is divided by that energy, which is
    accumulated over minibatches as in online dictionary learning (Mairal, Bach, Ponce and Sapiro,
    2009). An exact line search sets the length of the step, and momentum is added to it.

    Attributes:
        filters: One tensor ``(M, C, *kernel)`` for each scale.
    """

    def __init__(self, filters: Sequence[Tensor], constraints: Constraints) -> None:
        self.constraints, self.layout = constraints, layout_of(filters)
        self.filters: Scales = tuple(constraints.project(scale) for scale in filters)
        self.previous = self.filters
        self.energy = filters[0].new_zeros(())

    def step(
        self, codes: Tensor, residual: Tensor, weight: Tensor, window: Window, rate: float
    ) -> Statistics:
        """Take ``rate`` times the step that minimises the sum of ``weight · residual²``.

        Args:
            codes: The filters' codes, ``(B, M, *grid)``.
            residual: The signal less its reconstruction, ``(B, C, *size)``.
            weight: The weight of each squared error, like ``residual``.
            window: The place of the signal on the grid.
            rate: 1 takes the least-squares step itself.
        """
        grid, ndim = window.grid, len(window.grid)
        axes, spectra = last_axes(ndim), transform(codes, ndim)
        errors = transform(window.pad(weight * residual), ndim)
        # With the batch in the place of the channels, this sums over the batch.
        products = correlate(spectra.transpose(0, 1), errors.transpose(0, 1)).transpose(0, 1)
        correlation = torch.fft.fftshift(invert(products, grid), axes)
        energy = codes.square().sum(axes, keepdim=True).sum(0).unsqueeze(1)
        self.energy = torch.maximum(MEMORY * self.energy + (1 - MEMORY) * energy, energy)

        tiny = torch.finfo(codes.dtype).tiny
        pairs = zip(self.filters, split_scales(correlation, self.layout), strict=True)
        descent = stack_scales([self.constraints.tangent(*pair) for pair in pairs])
        direction = descent / (self.energy + DAMPING * self.energy.mean() + tiny)
        change = synthesise(spectrum(direction, grid), spectra)
        curvature = (weight * window.crop(invert(change, grid)).square()).sum()
        length = rate * (descent * direction).sum() / (curvature + tiny)

        steps = split_scales(length * direction, self.layout)
        moved = tuple(
            self.constraints.project(now + step + MOMENTUM * (now - before))
            for now, before, step in zip(self.filters, self.previous, steps, strict=True)
        )
        self.previous, self.filters = self.filters, moved
        return Statistics(correlation, energy)

    def restart(self, filters: Sequence[Tensor]) -> None:
        """Go on from other filters of the same shapes, without momentum."""
        self.filters = self.previous = tuple(self.constraints.project(scale) for scale in filters)
