"""What ``lam="auto"`` means: a λ from robust statistics, and a data term that resists artefacts."""

import math
import warnings
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchcsc import checks
from torchcsc.ops.fourier import convolve, last_axes, spectrum
from torchcsc.ops.statistics import per_sample
from torchcsc.terms import Fidelity

SAMPLES = 2**21  # About this many samples are enough to choose λ from.
CLIPPING_QUANTILE = 0.98  # Larger samples may be artefacts.
WINDOW_QUANTILE = 0.95  # A window of this rank in energy is taken to hold a waveform.
QUIET_QUANTILE = 0.1  # One of this rank is taken to hold noise alone.
NOISE_MULTIPLE = 4.0  # λ is this many standard deviations of the noise,
LEAST_SHARE, AMPLITUDE_SHARE = 0.01, 0.3  # but lies between these shares of a waveform's norm.
HUBER_DELTA = 0.5  # This is the error, in units of λ, from which on the loss grows linearly.
LEVERAGE_MULTIPLE = 5.0  # Codes this many times the usual size get half the weight.
BURST_NORM = 4.0  # So does a stretch whose errors have this norm, in units of the loud λ.
BASELINE_MULTIPLE = 3.0  # A baseline matters if its norm under a filter is this many times λ.


class Huber(Fidelity):
    """The Huber loss, for a signal in units of λ.

    Its slope never exceeds ``HUBER_DELTA``. Since that is less than λ, an isolated spike costs
    less as an error than as a code, and no filter gains from learning it.
    """

    def cost(self, fitted: Tensor, signal: Tensor) -> Tensor:
        return functional.huber_loss(fitted, signal, reduction="none", delta=HUBER_DELTA)

    def prox(self, point: Tensor, step: Tensor, signal: Tensor) -> Tensor:
        return point - step * ((point - signal) / (1 + step)).clamp(-HUBER_DELTA, HUBER_DELTA)


def checked_lam(lam: Any) -> float | None:
    """Return λ as a number, or None for ``"auto"``."""
    if isinstance(lam, str):
        if lam != "auto":
            raise ValueError(f"lam must be a number or 'auto', got {lam!r}")
        return None
    return float(checks.scalar("lam", lam, torch.zeros((), dtype=torch.float64), positive=False))


def crops_needed(crop_size: int) -> int:
    """Return from how many crops, each of so many samples, λ should be chosen."""
    return min(SAMPLES // crop_size + 1, 64)


def clipped(crops: Tensor, mask: Tensor | None) -> Tensor:
    """Return crops ``(B, C, *size)`` less their medians, with the largest samples clipped.

    The result is in double precision on the CPU, and is NaN where the mask is zero.
    """
    values = _observed(crops, mask)
    median = values.flatten(2).nanmedian(2).values
    values = values - median.view(*median.shape, *[1] * (values.ndim - 2))
    magnitudes = values.abs()[values.abs() > 0]
    limit = _quantile(magnitudes, CLIPPING_QUANTILE) if len(magnitudes) else 0.0
    return values.clamp(-limit, limit)


class LamRange(NamedTuple):
    """Two values of λ for filters of unit norm."""

    quiet: float  # just above the noise
    loud: float  # a share of a strong stretch's norm, if that is more


def automatic_lam(
    crops: Tensor, mask: Tensor | None, width: int, deviations: float = NOISE_MULTIPLE
) -> LamRange:
    """Choose λ for filters of this width, from crops ``(B, C, *size)``.

    The quiet one is so many ``deviations`` of the noise, which is measured in the quietest
    stretches. Both are proportional to the signal, and ignore its offset and its largest samples.
    """
    values = clipped(crops, mask)
    windows, axes = values, last_axes(values.ndim - 2)
    for axis, length in enumerate(values.shape[2:], start=2):
        windows = windows.unfold(axis, min(width, length), width)
    variances = (windows - windows.nanmean(axes, keepdim=True)).square().nanmean(axes).nanmean(1)
    variances = variances[variances > 0]
    if not len(variances):
        raise ValueError("lam='auto' needs a signal that varies, but it is constant where sampled")
    # The median absolute difference of white Gaussian noise is 0.954 standard deviations.
    white = float(values.diff().abs().nanmedian().nan_to_num()) / 0.954
    count = values.shape[1] * windows.shape[-len(axes) :].numel()
    strong = _quantile(variances, WINDOW_QUANTILE)
    amplitude = (count * max(strong - white**2, 0)) ** 0.5
    # What looks like noise may be rough waveforms, which too large a λ would leave uncoded.
    loud = max(AMPLITUDE_SHARE * amplitude, min(deviations * white, (count * strong) ** 0.5 / 2))
    noise = max(white, _quantile(variances, QUIET_QUANTILE) ** 0.5)
    return LamRange(min(max(deviations * noise, LEAST_SHARE * amplitude), loud), loud)


def lam_of_each(
    crops: Tensor, mask: Tensor | None, width: int, usual: float
) -> tuple[Tensor, Tensor]:
    """Return each crop's quiet and loud λ as ``(B, 1, …)``, so that its gain does not matter."""
    ranges = [LamRange(usual, usual)] * len(crops)
    for index, crop in enumerate(crops.split(1)):
        with suppress(ValueError):  # A constant crop keeps the usual one.
            ranges[index] = automatic_lam(crop, None if mask is None else mask[index, None], width)
    quiet, loud = (per_sample(x, crops) for x in crops.new_tensor(ranges).T)
    return quiet, loud


def warn_of_baseline(crops: Tensor, mask: Tensor | None, width: int, lam: float) -> None:
    """Warn if the crops are so far from zero that filters would be spent on their baseline."""
    medians = _observed(crops, mask).flatten(2).nanmedian(2).values
    offset = float(medians.square().nanmean(1).nanmedian().sqrt())
    if offset * math.sqrt(crops.shape[1] * width ** (crops.ndim - 2)) > BASELINE_MULTIPLE * lam:
        warnings.warn(
            f"the signals have a baseline of about {offset:.2g}, which the filters will have to "
            "explain; subtract it first, for example with a high-pass filter",
            stacklevel=4,
        )


def error_weights(residual: Tensor) -> Tensor:
    """Return the Cauchy weight of each error, which is given in units of the loud λ."""
    return 1 / (1 + residual.square())


def leverage_weights(codes: Tensor, width: int) -> Tensor:
    """Return weights ``(B, 1, *grid)`` that fall from 1 to 0 where the codes are unusually large.

    A large artefact that the filters can fit leaves small errors, but its codes would outweigh all
    others in the least-squares step. The codes are in units of λ.
    """
    mass = _local_sum(codes.abs(), width)
    active = mass[mass > 1]
    if not len(active):
        return torch.ones_like(mass)
    return 1 / (1 + (mass / (LEVERAGE_MULTIPLE * active.median())) ** 4)


def burst_weights(residual: Tensor, width: int) -> Tensor:
    """Return weights ``(B, 1, *grid)`` that fall to 0 where many errors are large together.

    A small λ spends many codes on a burst of noise, which would leak into the filters. The
    errors are in units of the loud λ.
    """
    energy = _local_sum(residual.square().clamp_max(1), width)
    return 1 / (1 + ((energy - energy.median()).relu() / BURST_NORM**2) ** 2)


def _local_sum(maps: Tensor, width: int) -> Tensor:
    grid = maps.shape[2:]
    return convolve(maps.sum(1, keepdim=True), spectrum(maps.new_ones([width] * len(grid)), grid))


def _observed(crops: Tensor, mask: Tensor | None) -> Tensor:
    values = crops.cpu().double()
    return values if mask is None else values.masked_fill(mask.cpu() == 0, torch.nan)


def _quantile(values: Tensor, share: float) -> float:
    """Return a quantile of a vector. ``torch.quantile`` refuses long ones."""
    return float(values.kthvalue(max(round(share * len(values)), 1)).values)
