"""Training any network on the user's own pairs of degraded and clean signals."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import IterableDataset

from torchcsc.layer import MaskedCSC
from torchcsc.learning.images import hold_out
from torchcsc.learning.recipes import Recipe
from torchcsc.learning.task import Task
from torchcsc.learning.trainer import seeded
from torchcsc.models.photo.network import Photo2CSC
from torchcsc.restoration.deblur import Deblur
from torchcsc.unrolling.network import UnrolledCSC

RECIPE = Recipe(steps=1000, learning_rate=0.001, validate_every=100)
SOLVERS = (MaskedCSC, UnrolledCSC)  # These return codes when they are called, so `solve` is used.


class PairsTask(Task):
    """Fits ``network(degraded)`` to ``clean``, on random crops where a pair can be cropped.

    Crops are not flipped or rotated, since a degradation may well have a direction.
    """

    def __init__(
        self, network: nn.Module, recipe: Recipe, pairs: Any, psf: Tensor | None, operator: Any
    ) -> None:
        if isinstance(pairs, IterableDataset) or not hasattr(pairs, "__len__"):
            raise TypeError(
                "pairs must be a folder, two folders, or a Dataset or sequence that has a length "
                f"and can be indexed, got {type(pairs).__name__}; use list(pairs) if it is finite"
            )
        model = network.model if isinstance(network, Deblur) else network
        if isinstance(model, Photo2CSC):
            model.consistent = False  # It would keep whatever is neither blur nor noise.
        super().__init__(model, recipe, [])
        self.network, self.operator = network, operator
        self.register_buffer("psf", psf)
        dtype = next(model.parameters()).dtype.to_real()
        axes = network.ndim + 1 if isinstance(network, Deblur) else None
        indices, held_out = hold_out(range(len(pairs)), recipe.validation_images)
        self.batch = crops = _Crops(pairs, indices, recipe, dtype, axes, operator is not None)
        self.settings["training_images"] = len(indices)
        for index in held_out:
            pair = crops.crop(index, 2 * recipe.crop, np.random.default_rng(index))
            self.validation.append([[x[None] for x in pair]])
        # Errors 30 dB under the signals' variance hardly count, so flat crops do not dominate.
        variance = torch.cat([batch[0][1].flatten() for batch in self.validation]).var()
        self.error_floor = 1e-3 * variance.item() + 1e-20

    def forward(self, batch: list[list[Tensor]]) -> Tensor:
        losses = [self._loss(self._restore(x, clean), clean) * len(x) for x, clean in batch]
        return torch.stack(losses).sum() / sum(len(x) for x, _ in batch)

    def validate(self) -> dict[str, float]:
        results = [(restored, clean) for _, restored, clean in self.examples()]
        errors = torch.stack([(x - clean).abs().square().mean() for x, clean in results])
        loss = torch.stack([self._loss(*result) for result in results]).mean()
        psnr = -10 * (errors + 1e-20).log10().mean()
        return {"psnr": psnr.item(), "validation_loss": loss.item()}

    def examples(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        for ((degraded, clean),) in self.validation:
            yield degraded, self._restore(degraded, clean), clean

    def _restore(self, degraded: Tensor, clean: Tensor) -> Tensor:
        if isinstance(self.network, SOLVERS):
            physics = {"psf": self.psf} if self.operator is None else {"operator": self.operator}
            restored = self.network.solve(degraded, **physics).reconstruct()
        elif self.operator is None or isinstance(self.network, Deblur):
            restored = self.network(degraded)
        else:
            restored = self.network(degraded, self.operator)
        if restored.shape != clean.shape:
            raise ValueError(
                f"the model restores a batch of shape {tuple(degraded.shape)} to "
                f"{tuple(restored.shape)}, but the clean signals have shape {tuple(clean.shape)}"
            )
        return restored

    def _loss(self, restored: Tensor, clean: Tensor) -> Tensor:
        if self.loss is not None:
            return self.loss(restored, clean).mean()
        errors = (restored - clean).abs().square().flatten(1).mean(1)
        return (errors + self.error_floor).log().mean()


@dataclass
class _Crops:
    """Draws batches from the pairs at ``indices``."""

    pairs: Any
    indices: Sequence[int]
    recipe: Recipe
    dtype: torch.dtype
    axes: int | None  # how many a signal must have
    whole: bool  # whether pairs must not be cropped, as under an operator

    def __call__(self, step: int, samples: range) -> list[list[Tensor]]:
        """Return one stack of degraded and one of clean signals for each shape that occurs."""
        by_shape: dict[Any, list[list[Tensor]]] = {}
        for number in samples:
            random = np.random.default_rng([self.recipe.seed, step, number, 1])
            index = self.indices[int(random.integers(len(self.indices)))]
            pair = self.crop(index, self.recipe.crop, random)
            by_shape.setdefault((pair[0].shape, pair[1].shape), []).append(pair)
        return [list(map(torch.stack, zip(*group, strict=True))) for group in by_shape.values()]

    def crop(self, index: int, size: int, random: np.random.Generator) -> list[Tensor]:
        """Read a pair and crop it. One whose samples do not correspond one to one stays whole."""
        with seeded(int(random.integers(2**63))):  # The Dataset may augment at random.
            pair = self.pairs[index]
        if isinstance(pair, Tensor | np.ndarray | dict | str | Path) or len(pair) != 2:
            raise TypeError(f"pairs[{index}] must be a tuple (degraded, clean) of two tensors")
        degraded, clean = (self._checked(f"pairs[{index}][{n}]", pair[n]) for n in (0, 1))
        if self.whole or degraded.shape[1:] != clean.shape[1:]:
            return [degraded, clean]
        # Even offsets keep the phase of a colour filter array.
        starts = [2 * int(random.integers(max(n - size, 0) // 2 + 1)) for n in clean.shape[1:]]
        window = (slice(None), *(slice(start, start + size) for start in starts))
        return [degraded[window], clean[window]]

    def _checked(self, name: str, given: Any) -> Tensor:
        signal = torch.as_tensor(given.copy() if isinstance(given, np.ndarray) else given).detach()
        if not (signal.is_floating_point() or signal.is_complex()):
            raise TypeError(f"{name} must hold floats, got {signal.dtype}; scale images to [0, 1]")
        if self.axes not in (None, signal.ndim):
            raise ValueError(
                f"{name} must have {self.axes} axes, with the channels first; "
                f"got {tuple(signal.shape)}"
            )
        if not signal.isfinite().all():
            raise ValueError(f"{name} holds NaN or infinity")
        return signal.to(self.dtype.to_complex() if signal.is_complex() else self.dtype)
