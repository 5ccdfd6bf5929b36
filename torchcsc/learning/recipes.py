"""The settings of a run, and the untrained model that they describe."""

import math
from dataclasses import asdict, dataclass
from typing import cast

import torch
from torch import Tensor
from torch.nn import functional

from torchcsc import checks
from torchcsc.dictionary import Dictionary, gaussian_filter
from torchcsc.files.weights import load_dictionary
from torchcsc.models.photo.network import Photo2CSC, PhotoCSC
from torchcsc.models.registry import Model
from torchcsc.models.unrolled.admm import TunedCSC
from torchcsc.unrolling import frame
from torchcsc.unrolling.network import UnrolledCSC
from torchcsc.unrolling.schedule import Schedule

VARIANTS = ("ista", "reweighted", "plain", "admm", "photo", "photo-2")
ARCHITECTURE = ("variant", "stages", "filters", "kernel_size", "width")
SIZES = {"stages": 8, "filters": 32, "kernel_size": 7}
ISTA_SIZES = {"stages": 18, "filters": 64, "kernel_size": 8}
# Sizes beyond these are typing errors, which would run for minutes before memory ran out.
LIMITS = {
    "stages": checks.MOST_STAGES,
    "batch_size": 2**15,
    "filters": 2**12,
    "width": 2**10,
    "kernel_size": 64,
}


class DefaultRate(float):
    """A learning rate that was not asked for, and which the task may therefore replace."""


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The settings that decide the weights of a run.

    Attributes:
        variant: ``"ista"``, ``"reweighted"``, ``"plain"``, ``"admm"``, ``"photo"`` or
            ``"photo-2"``.
        stages: Stages, or iterations for ``"admm"``. Default: 18 for ``"ista"``, else 8.
        filters: Filters in a dictionary. Default: 64 for ``"ista"``, else 32; ``"photo"`` has 48.
        kernel_size: Width of the filters of ``"ista"`` (8) and of ``"reweighted"`` (7).
        width: Hidden channels of the CNNs.
        steps: Optimiser steps.
        batch_size: Crops in a step, over all processes.
        crop: Width of the random crops.
        learning_rate: The peak of the learning rate. Default: 0.004, or 0.001 to fine-tune
            ``"photo-2"`` or an ISTA network.
        validation_images: How many images or pairs to hold out, at most a quarter of them.
        validate_every: Steps between validations and checkpoints.
        bfloat16: Convolve in bfloat16, which is faster on hardware that has it.
        seed: The seed of the initial weights and of every sample.
        appraisals: Simulated images on which ``"photo"`` first fits its noise estimator and gamma
            classifier. 0 keeps those of ``start``, or without one means as many as ``steps``.
    """

    variant: str = "reweighted"
    stages: int = cast(int, None)  # These three follow the variant, unless they are given.
    filters: int = cast(int, None)
    kernel_size: int = cast(int, None)
    width: int = 32
    steps: int = 10000
    batch_size: int = 2
    crop: int = 90
    learning_rate: float = DefaultRate(0.004)
    validation_images: int = 12
    validate_every: int = 500
    bfloat16: bool = False
    seed: int = 0
    appraisals: int = 0

    def __post_init__(self) -> None:
        checks.option("variant", self.variant, VARIANTS)
        for name, size in (ISTA_SIZES if self.variant == "ista" else SIZES).items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, size)
        checks.between("learning_rate", self.learning_rate, 0)
        least = {"crop": 16, "seed": 0, "kernel_size": 2, "filters": 2, "appraisals": 0}
        for name, value in asdict(self).items():
            if name not in ("variant", "learning_rate", "bfloat16"):
                checks.integer(name, value, least.get(name, 1), LIMITS.get(name, math.inf))


def hermite_dictionary(count: int, size: int) -> tuple[Dictionary, Tensor]:
    """Return a Gaussian and its derivatives, lowest orders first, and the order of each."""
    if count > size**2:
        raise ValueError(f"filters must be at most kernel_size² = {size**2}, got {count}")
    axis = torch.arange(size, dtype=torch.float64) - size // 2
    bell = torch.exp(-0.5 * (axis / (size / 4.1)) ** 2)
    basis = torch.linalg.qr(torch.stack([bell * axis**n for n in range(size)], dim=1)).Q.float()
    pairs = [(i, j) for i in range(size) for j in range(size)]
    pairs = sorted(pairs, key=lambda pair: (sum(pair), abs(pair[0] - pair[1])))[:count]
    filters = torch.stack([torch.outer(basis[:, i], basis[:, j]) for i, j in pairs])[:, None]
    filters[1:] -= filters[1:].mean((2, 3), keepdim=True)
    order = torch.tensor([float(sum(pair)) for pair in pairs])
    return Dictionary((filters,), (order > 0).float()), order


def dct_dictionary(count: int, size: int) -> Dictionary:
    """Return the lowest frequencies of the DCT. The first is constant, and not penalised."""
    if count > size**2:
        raise ValueError(f"filters must be at most kernel_size² = {size**2}, got {count}")
    index = torch.arange(size)
    basis = functional.normalize(torch.cos(index[:, None] * (index + 0.5) * torch.pi / size))
    order = (index[:, None] ** 2 + index**2).flatten().argsort(stable=True)[:count]
    return Dictionary(torch.kron(basis, basis)[order].view(-1, 1, size, size), (order > 0).float())


def reduced_paper_dictionary(count: int) -> Dictionary:
    """Return a narrow Gaussian and the smallest filters of the shipped dictionary."""
    paper = load_dictionary()
    if count > len(paper):
        raise ValueError(f"filters must be at most {len(paper)} for this variant, got {count}")
    scales, wanted = [gaussian_filter(21, 4.0)], count - 1
    for scale in paper.filters[1:]:
        if wanted > 0:
            scales.append(scale[:wanted])
        wanted -= len(scale)
    return Dictionary(tuple(scales), paper.alpha[:count])


def untrained_model(recipe: Recipe) -> Model:
    """Build the recipe's variant so that it already restores fairly, and trains quickly."""
    variant, stages, filters, width = recipe.variant, recipe.stages, recipe.filters, recipe.width
    if variant in ("photo", "photo-2"):
        return (PhotoCSC if variant == "photo" else Photo2CSC)(frame.tight_frame(), stages, width)
    if variant == "admm":
        tuned = TunedCSC(reduced_paper_dictionary(filters), iterations=stages, relaxation=1.5)
        tuned.lam = 0.01
        return tuned
    if variant == "ista":
        redundancy = (recipe.kernel_size / 2) ** 2  # of the whole DCT, at a stride of 2
        return UnrolledCSC(
            dct_dictionary(filters, recipe.kernel_size),
            lam=0.02,
            rho=redundancy,
            stages=stages,
            init="predict",
            method="ista",
            dictionary_mode="untied",
            reweighting="neighbours",
            stride=2,
        )
    if variant == "plain":
        dictionary = reduced_paper_dictionary(filters)
        return UnrolledCSC(
            dictionary, 0.01, stages=stages, init="predict", dictionary_mode="shared"
        )
    # Each stage is a Wiener filter for a 1/f spectrum, followed by mild shrinkage.
    dictionary, order = hermite_dictionary(filters, recipe.kernel_size)
    model = UnrolledCSC(
        dictionary,
        lam=0.03,
        stages=stages,
        init="predict",
        dictionary_mode="per_stage",
        reweighting=width,
        restart=True,
    )
    for schedule, depth in zip(model.schedules, torch.linspace(0, 1, stages), strict=True):
        threshold, gain = (-0.7 * depth).exp().expand(filters), 10 / (1 + order) ** 2
        cast(Schedule, schedule).preset(threshold, gain * (-depth).exp())
    return model
