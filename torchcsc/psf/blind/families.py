"""Fitting a Gaussian, a disk or a line to an estimated PSF."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsc.psf.blind.evidence import log_spectrum_residuals
from torchcsc.psf.blind.shapes import covariance, mismatch, radius
from torchcsc.psf.builders import disk_psf, gaussian_psf, motion_psf

BUILDERS: dict[str, Callable[..., Tensor]] = {
    "gaussian": gaussian_psf,
    "disk": disk_psf,
    "motion": motion_psf,
}
# The largest mismatch at which a parametric PSF replaces the estimate; true ones have half of it.
TOLERANCES = {"gaussian": 1.2e-4, "disk": 4e-4, "motion": 4e-4}
DISK_MARGIN = 0.9  # A disk's residual must be below this share of the best Gaussian's.


class ParametricPSF(NamedTuple):
    psf: Tensor
    name: str  # as ``--psf`` takes it
    mismatch: float


def named_shape(psf: Tensor, family: str | None, patches: Tensor) -> ParametricPSF | None:
    """Return the best fit in ``family``, or without one any fit that matches ``psf`` closely."""
    psf = psf.cpu()  # The fits are many small steps, each of which a GPU would wait for.
    if family in (None, "disk") and (disk := detect_disk(patches, psf)):
        return disk
    if family is not None:
        return fit_family(family, psf)
    best = min((fit_family(name, psf) for name in TOLERANCES), key=lambda fit: fit.mismatch)
    return best if best.mismatch < TOLERANCES[best.name.partition(":")[0]] else None


def fit_family(family: str, estimate: Tensor) -> ParametricPSF:
    """Fit a PSF of ``family`` to ``estimate``, by a pattern search that starts from its moments."""
    estimate = estimate.cpu()
    size = max(float(radius(estimate)), 0.3)
    values = [size * {"gaussian": 0.5**0.5, "disk": 2**0.5, "motion": 12**0.5}[family]]
    if family == "motion":
        down, across = torch.linalg.eigh(covariance(estimate)).eigenvectors[:, 1].tolist()
        values.append(math.degrees(math.atan2(-down, across)) % 180)
    best = _candidate(family, values, estimate)
    for step in (0.16, 0.16, 0.08, 0.08, 0.04, 0.02, 0.01, 0.005):
        nearby = [[values[0] * (1 + sign * step), *values[1:]] for sign in (-1, 1)]
        if family == "motion":
            nearby += [[values[0], (values[1] + sign * 30 * step) % 180] for sign in (-1, 1)]
        for candidate in nearby:
            if (fit := _candidate(family, candidate, estimate)).mismatch < best.mismatch:
                best, values = fit, candidate
    return best


def detect_disk(images: Tensor, estimate: Tensor) -> ParametricPSF | None:
    """Return a disk if it explains the spectrum better than the estimate and every Gaussian."""
    size = max(float(radius(estimate)), 0.5)
    radii = [size * 2**0.5 * 1.02**step for step in range(-14, 8)]
    rivals = [estimate, *(gaussian_psf(each / 2) for each in radii[::2])]
    residuals = log_spectrum_residuals(images, [*map(disk_psf, radii), *rivals], size)
    least, index = residuals[: len(radii)].min(0)
    if least < residuals[len(radii)] and least < DISK_MARGIN * residuals[len(radii) + 1 :].min():
        return _candidate("disk", [radii[int(index)]], estimate)
    return None


def _candidate(family: str, values: list[float], estimate: Tensor) -> ParametricPSF:
    values = [float(f"{number:.3g}") for number in values]  # so that the name is exact
    psf, name = BUILDERS[family](*values), ",".join(f"{number:g}" for number in values)
    return ParametricPSF(psf, f"{family}:{name}", float(mismatch(psf, estimate)))
