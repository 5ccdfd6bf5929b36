"""λ and ρ as learned power laws in a few features of the noise, the blur and the holes."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from torchcsc import checks
from torchcsc.ops.fourier import power, spectrum
from torchcsc.parameters import StageParameters, positive
from torchcsc.runtime import working_dtype
from torchcsc.solvers.arguments import Observation
from torchcsc.solvers.state import Rho

REFERENCE_NOISE = 0.02  # at which a model's λ and ρ are as given
CONDITIONS = 4
WIENER_RHO = 0.1  # of untrained ISTA, at that noise


def conditions(blur: Tensor | None, missing: Tensor, noise: Tensor) -> Tensor:
    """Return ``(batch, CONDITIONS)`` features of order one, beginning with the log noise.

    ``blur`` is the PSF's spectrum, and ``missing`` the share of samples that the mask hides.
    """
    level = (noise / REFERENCE_NOISE).log() / 2
    mtf_squared = noise.new_ones(1, 1) if blur is None else power(blur).flatten(1)
    sharpness = (mtf_squared.mean(1) / 0.05).log() / 4
    # A Gaussian and a shake of equal sharpness differ in how much of the spectrum survives.
    surviving = ((mtf_squared / (mtf_squared + 0.002)).mean(1) - 0.5) * 1.5
    return torch.stack(torch.broadcast_tensors(level, sharpness, surviving, 2 * missing), dim=1)


def conditions_of(observation: Observation) -> Tensor:
    problem, noise = observation.problem, observation.noise
    assert noise is not None
    hidden = (observation.window.crop(problem.data.weight) == 0).to(noise.dtype)
    return conditions(problem.data.blur, hidden.flatten(1).mean(1), noise)


def conditions_for(noise: float, psf: Tensor | None, dictionary: Tensor) -> Tensor:
    """Return the conditions of one sample that has this noise and PSF, and no holes."""
    one_sample = dictionary.real[:1].to(working_dtype(dictionary.real.dtype))
    level, blur = checks.noise_levels(noise, one_sample), None
    if psf is not None:
        psf = checks.point_spread(checks.as_tensor("psf", psf, level), dictionary.ndim - 2)
        checks.one_or_each("psf", len(psf), 1)
        blur = spectrum(psf, [2 * n + 64 for n in psf.shape[2:]])
    return conditions(blur, torch.zeros_like(level), level)


def stack_stages(stages: Iterable[tuple[Tensor, Rho]]) -> StageParameters:
    """Gather what the schedules of all stages give for one sample."""
    rows = [(sparsity, rho.y0(), rho.y1) for sparsity, rho in stages]
    return StageParameters(*map(torch.cat, zip(*rows, strict=True)))


def noise_power_laws(features: Tensor) -> tuple[Tensor, Tensor]:
    """Return the untrained log factors ``(batch, 1)`` on the threshold λ/ρ and on 1/ρ.

    Together they make λ grow with the variance of the noise, as it does in a MAP estimate.
    """
    level = 2 * features[:, :1]
    return 0.5 * level, -1.5 * level


class Schedule(nn.Module):
    """Factors on λ and ρ per filter, as power laws in the conditions. They start at 1."""

    inputs = CONDITIONS

    def __init__(self, dictionary: Tensor) -> None:
        super().__init__()
        # Columns: each filter's threshold, each filter's gain, all gains, the data split's ρ.
        self.weight = nn.Parameter(dictionary.real.new_zeros(self.inputs, 2 * len(dictionary) + 2))
        self.bias = nn.Parameter(dictionary.real.new_zeros(2 * len(dictionary) + 2))

    def forward(self, features: Tensor, sparsity: Tensor, rho: Tensor) -> tuple[Tensor, Rho]:
        """Return λα as ``(batch, filters)``, and the penalties."""
        threshold, gain, common, fit = self._logarithms(features)
        threshold_law, gain_law = noise_power_laws(features)
        penalties = Rho(rho * positive(fit[:, 0]), positive(-gain - common - gain_law))
        return sparsity / rho * positive(threshold + threshold_law) * penalties.y0(), penalties

    @torch.no_grad()
    def preset(self, threshold: Tensor, gain: Tensor) -> None:
        """Start from these factors on each filter's λ/ρ and 1/ρ."""
        self.bias[:-2] = torch.cat([threshold, gain]).log() / 2

    def _logarithms(self, features: Tensor) -> tuple[Tensor, ...]:
        filters = len(self.bias) // 2 - 1
        logs = torch.addmm(self.bias.to(features.dtype), features, self.weight.to(features.dtype))
        return (2 * logs).split([filters, filters, 1, 1], dim=1)


class IstaSchedule(Schedule):
    """The same for ISTA. A filter's ρ is one over its step, and the data's is the Wiener step's.

    Untrained, the thresholds are in proportion to the noise, and the steps do not depend on it.
    """

    inputs = CONDITIONS + 2

    @staticmethod
    def extended(features: Tensor, wiener: bool) -> Tensor:
        """Add the features that give stages with a Wiener step their own law in the noise."""
        level = features[:, :1]
        return torch.cat([features, torch.full_like(level, wiener), level * wiener], dim=1)

    def forward(self, features: Tensor, sparsity: Tensor, rho: Tensor) -> tuple[Tensor, Rho]:
        level = features[:, :1]
        threshold, gain, common, fit = self._logarithms(features)
        wiener_rho = WIENER_RHO * positive(fit + 3 * level)
        filter_rho = rho * positive(-gain - common)
        penalties = Rho(wiener_rho[:, 0], filter_rho / wiener_rho)
        return sparsity / rho * positive(threshold + 2 * level) * filter_rho, penalties
