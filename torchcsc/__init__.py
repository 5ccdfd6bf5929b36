"""Convolutional sparse coding with correct boundaries, as a differentiable PyTorch layer."""

from torchcsc import kernel, moved, terms  # noqa: F401
from torchcsc.convert import replace_convolutions
from torchcsc.deblur import Deblur
from torchcsc.deblur.arrays import estimate_psf, restore
from torchcsc.deblur.noise import estimate_noise
from torchcsc.deblur.psf import disk_psf, gaussian_psf, motion_psf
from torchcsc.dictionary import Dictionary
from torchcsc.files import read_image, read_psf, write_image
from torchcsc.files.weights import load_dictionary, load_model, save_dictionary, save_model
from torchcsc.layer import MaskedCSC
from torchcsc.operators.shrinkage import soft_threshold
from torchcsc.solvers.implicit import ConvergenceWarning
from torchcsc.solvers.solution import Solution
from torchcsc.unrolled import UnrolledCSC

__all__ = [
    "ConvergenceWarning",
    "Deblur",
    "Dictionary",
    "MaskedCSC",
    "Solution",
    "UnrolledCSC",
    "disk_psf",
    "estimate_noise",
    "estimate_psf",
    "gaussian_psf",
    "load_dictionary",
    "load_model",
    "motion_psf",
    "read_image",
    "read_psf",
    "replace_convolutions",
    "restore",
    "save_dictionary",
    "save_model",
    "soft_threshold",
    "write_image",
]
