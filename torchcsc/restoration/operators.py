"""Laying an operator's measurement out as the planes that a model restores."""

from typing import Any

import torch

from torchcsc.models.restorer import Planes
from torchcsc.physics import VaryingBlur
from torchcsc.physics.local import LocalOperator
from torchcsc.solvers.reduction import is_convolution, reduced


def is_operator(value: Any) -> bool:
    return hasattr(value, "A") and hasattr(value, "A_adjoint")


def has_psf(operator: Any) -> bool:
    """Tell whether a model can take the operator in its own data step, and in tiles."""
    return is_convolution(operator) or type(operator) is VaryingBlur


def checked_operator(operator: Any, ndim: int) -> Any:
    if isinstance(operator, type):
        raise TypeError(f"the operator must be an instance, got the class {operator.__name__}")
    if ndim != 2 or (isinstance(operator, LocalOperator) and operator.ndim != 2):
        raise ValueError("Deblur and restore take operators for 2-D images only")
    return operator


def planes_for(operator: Any, measured: Planes) -> Planes:
    """Return planes of the signal's shape, with the operator's PSF and pattern of samples."""
    if isinstance(operator, VaryingBlur):
        psfs = operator.psfs.to(measured.images)
        psfs = psfs / psfs.sum((2, 3), keepdim=True)
        # What the narrowest one stops, the others stop too, so it shows the noise everywhere.
        narrowest = psfs.flatten(0, 1)[psfs.square().sum((2, 3)).argmax()]
        return measured._replace(psf=narrowest, psf_grid=psfs)
    images, mask, psf, *_ = reduced(measured.images, measured.mask, None, operator, 2)
    pattern = operator.pattern(torch.ones(()))
    return measured._replace(images=images, mask=mask, psf=psf, pattern=pattern)
