"""Choosing each method's settings on held-out images, and scoring it on the test images."""

import sys
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import torch
from torch import Tensor

from classification.data import Corrupted, Corruption, Labelled
from classification.methods import METHODS, Method, candidates, interpolated
from classification.networks import ResNet

BATCH = 125
Settings = dict[str, Any]


def scores(
    networks: Mapping[str, Sequence[ResNet]],
    corruption: Corruption,
    held_out: Labelled,
    test: Labelled,
) -> dict[str, list[float]]:
    """Return each method's accuracy for each seed, at the settings that suit the first seed."""
    plain = corruption.apply(held_out.pixels, seed=0), corruption.apply(test.pixels, seed=1)
    filled, results = tuple(map(interpolated, plain)), {}
    for method in METHODS:
        (tuning, testing), runs = filled if method.interpolates else plain, networks[method.kind]
        settings = best_settings(method, runs[0], corruption, tuning, held_out.labels)
        figures = [accuracy(method, run, testing, test.labels, settings) for run in runs]
        print(f"{corruption}, {method.name}, {settings}:", *figures, file=sys.stderr)
        results[method.name] = figures
    return results


def best_settings(
    method: Method, network: ResNet, corruption: Corruption, images: Corrupted, labels: Tensor
) -> Settings:
    values = product(*(candidates(corruption)[name] for name in method.tuned))
    grid = [dict(zip(method.tuned, each, strict=True)) for each in values]
    return max(grid, key=lambda settings: accuracy(method, network, images, labels, settings))


@torch.no_grad()
def accuracy(
    method: Method, network: ResNet, corrupted: Corrupted, labels: Tensor, settings: Settings
) -> float:
    """Return the percentage of the images that are classified correctly."""
    device, guesses = next(network.parameters()).device, []
    for batch in torch.arange(len(labels)).split(BATCH):
        images, mask = (None if x is None else x[batch].to(device) for x in corrupted)
        features = method.features(network.first, images, mask, **settings)
        guesses.append(network.classify(features).argmax(1).cpu())
    return 100 * int((torch.cat(guesses) == labels).sum()) / len(labels)
