"""The interface of the back ends, which compute the part of a step that touches every code map."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsc.memory import untouched_zeros
from torchcsc.ops.shrinkage import soft_threshold

Codes = tuple[Tensor, ...]  # code maps, split and laid out as a bank stores them


class Shrinkage(NamedTuple):
    """The constants of ``codes = soft(anchor + gain · Dᵀpull, threshold)``."""

    gain: Tensor  # (batch or 1, filters, 1, ...)
    threshold: Tensor  # (batch or 1, filters, 1, ...), or with the grid's axes
    relaxation: float  # the anchor then moves this far toward the codes
    nonnegative: bool
    prox: Callable[[Tensor, Tensor], Tensor] | None = None  # replaces soft, given all maps at once

    def apply(self, target: Tensor, last: Tensor) -> Tensor:
        if self.prox is None:
            return soft_threshold(target, self.threshold, self.nonnegative)
        return self.prox(target.relu() if self.nonnegative else target, last)

    def per_map(self, batch: int) -> tuple[Tensor, Tensor]:
        """Return the gain and a threshold that is constant in each map, as ``(batch, filters)``."""
        return self.gain.flatten(1).expand(batch, -1), self.threshold.flatten(1).expand(batch, -1)


class Shrunk(NamedTuple):
    codes: Codes
    anchor: Codes
    synthesis: Tensor  # D · codes
    movement: Tensor | None  # (batch, filters): ‖codes − old anchor‖², if the bank measures it


class Bank(ABC):
    """A dictionary laid out for one grid."""

    name: str
    in_place = False  # whether ``shrink`` overwrites the codes and the anchor that it is given

    @abstractmethod
    def shrink(self, codes: Codes, anchor: Codes, pull: Tensor, shrinkage: Shrinkage) -> Shrunk:
        """Correlate, threshold and synthesise. ``codes`` is reused as storage, or by ``prox``."""

    def flush(self) -> None:  # noqa: B027
        """Bring the tensors up to date, in a bank that works on copies of its own."""

    def release(self) -> None:  # noqa: B027
        """Flush, and read the tensors again at the next step, since the caller will change them."""

    def zeros(self, like: Tensor, filters: int) -> Codes:
        """Return zero codes for the signal ``like``, which lies on the grid."""
        make = untouched_zeros if self.in_place else Tensor.new_zeros
        return self.split(make(like, (len(like), filters, *like.shape[2:])))

    def split(self, codes: Tensor) -> Codes:
        """Lay ``(batch, filters, *grid)`` out for ``shrink``."""
        return (codes,)

    def join(self, codes: Codes) -> Tensor:
        """Undo ``split``."""
        self.flush()
        return codes[0] if len(codes) == 1 else torch.cat(codes, dim=1)


def relax(old: Tensor, new: Tensor, relaxation: float) -> Tensor:
    return new if relaxation == 1 else torch.lerp(old, new, relaxation)


def squared_distance(a: Tensor, b: Tensor) -> Tensor:
    """Return ``‖a − b‖²`` for each sample and map, with no gradient."""
    return torch.linalg.vector_norm((a.detach() - b.detach()).flatten(2), dim=2).square()
