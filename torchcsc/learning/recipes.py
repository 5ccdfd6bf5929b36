"""The untrained models that ``train_model`` starts from."""

from typing import cast

import torch
from torch import Tensor

from torchcsc import checks
from torchcsc.dictionary import Dictionary
from torchcsc.stages import Schedule
from torchcsc.storage import Model
from torchcsc.tuned import TunedCSC
from torchcsc.unrolled import UnrolledCSC

VARIANTS = ("reweighted", "plain", "admm")


def hermite_dictionary(count: int, size: int) -> tuple[Dictionary, Tensor]:
    """A smooth filter and its derivatives, lowest orders first; also the order of each."""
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


def untrained_model(variant: str, stages: int, filters: int, kernel_size: int, width: int) -> Model:
    """Each stage starts as a Wiener filter for a 1/f spectrum, followed by mild shrinkage."""
    checks.option("variant", variant, VARIANTS)
    dictionary, order = hermite_dictionary(filters, kernel_size)
    threshold, gain = torch.ones(filters), 10 / (1 + order) ** 2
    if variant == "admm":
        tuned = TunedCSC(dictionary, iterations=stages, relaxation=1.5)
        tuned.schedule.preset(threshold, gain / 2)
        return tuned
    plain = variant == "plain"
    model = UnrolledCSC(
        dictionary,
        lam=0.03,
        stages=stages,
        init="predict",
        dictionary_mode="shared" if plain else "per_stage",
        reweighting=0 if plain else width,
        restart=not plain,
    )
    for schedule, depth in zip(model.schedules, torch.linspace(0, 1, stages), strict=True):
        cast(Schedule, schedule).preset(threshold * (-0.7 * depth).exp(), gain * (-depth).exp())
    return model
