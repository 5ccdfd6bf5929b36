"""Loading, saving and calling the two networks of the search."""

import functools
from typing import Any

import torch
from torch import Tensor

from torchcsc.files import tensor_file
from torchcsc.files.tensor_file import PathLike
from torchcsc.files.weights import complete, locate
from torchcsc.parameters import copy_on
from torchcsc.psf.blind.pyramid import view_of
from torchcsc.psf.blind.quality import Quality, QualityEstimator, evidence_for
from torchcsc.psf.blind.refiner import Refiner
from torchcsc.psf.blind.shapes import downsampled, radius

Network = Refiner | QualityEstimator
LARGEST_RADIUS = 7  # pixels; a wider PSF is assessed on a downsampled image


def load_network(architecture: type[Network], source: PathLike | None = None) -> Any:
    """Read a file, or by default the shipped weights."""
    name = f"psf-{architecture.kind}"
    path = locate("start", source or name, (name,))
    tensors = tensor_file.read(path, (architecture.kind,)).tensors
    with complete(path), torch.random.fork_rng(devices=[]):
        network = architecture()
        network.load_state_dict(tensors)
    return network


def save_network(network: Network, path: PathLike) -> None:
    tensor_file.write(path, tensor_file.Contents(network.kind, {}, network.state_dict()))


@functools.cache
def shipped(architecture: type[Network], device: torch.device) -> Any:
    """Return the shipped network, frozen and on that device."""
    with torch.inference_mode(False):
        return copy_on(load_network(architecture).requires_grad_(False), device, torch.float32)


def assess(grey: Tensor, unusable: Tensor, psf: Tensor, shrink: float = 1.0) -> Quality:
    """Predict how well a PSF, whose pixels are ``shrink`` wide, would restore the image.

    A wide PSF is judged on a smaller image, in which the estimator can see all of it.
    """
    if (factor := assessment_shrink(psf)) > 1:
        psf = downsampled(psf, factor)
    return assess_at(grey, unusable, psf, shrink * factor)


def assess_at(grey: Tensor, unusable: Tensor, psf: Tensor, shrink: float) -> Quality:
    """Judge a PSF as it is, on the image downsampled by ``shrink``."""
    view = view_of(grey, unusable, shrink, max(psf.shape))
    return shipped(QualityEstimator, psf.device)(evidence_for(view, psf[None]))


def assessment_shrink(psf: Tensor) -> float:
    """Return the factor by which ``assess`` downsamples the image for this PSF."""
    return max(float(radius(psf)) / LARGEST_RADIUS, 1)
