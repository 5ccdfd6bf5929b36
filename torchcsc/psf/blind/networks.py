"""Loading and saving the two networks of the search."""

import functools
from typing import Any

import torch

from torchcsc.files import tensor_file
from torchcsc.files.tensor_file import PathLike
from torchcsc.files.weights import complete, locate
from torchcsc.psf.blind.quality import QualityEstimator
from torchcsc.psf.blind.refiner import Refiner

Network = Refiner | QualityEstimator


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
        return load_network(architecture).to(device, torch.float32).requires_grad_(False)
