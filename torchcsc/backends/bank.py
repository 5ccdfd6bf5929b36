"""The interface of the back ends, which compute the part of a step that touches every code map."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsc.memory import untouched_zeros
from torchcsc.ops.boundary import Window
from torchcsc.ops.geometry import Geometry
from torchcsc.ops.scales import Scales, widest
from torchcsc.ops.shrinkage import soft_threshold

Codes = tuple[Tensor, ...]  # code maps, split and laid out as a bank stores them


class Shrinkage(NamedTuple):
    """The constants of ``y0 = soft(p + kappa · Dᵀq, threshold)``."""

    kappa: Tensor  # (batch or 1, filters, 1, ...)
    threshold: Tensor  # (batch or 1, filters, 1, ...), or with the grid's axes
    relaxation: float  # p then moves this far toward y0
    nonnegative: bool
    prox: Callable[[Tensor, Tensor], Tensor] | None = None  # replaces soft, given all maps at once
    # For codes in cells, this scales the threshold by the magnitudes of what is thresholded.
    reweight: Callable[[Tensor, Tensor], Tensor] | None = None

    def apply(self, target: Tensor, last: Tensor) -> Tensor:
        if self.prox is None:
            return soft_threshold(target, self.threshold, self.nonnegative)
        return self.prox(target.relu() if self.nonnegative else target, last)

    def for_kernel(self, q: Tensor) -> tuple[Tensor, Tensor]:
        """Return κ as ``(batch, filters)``, and the threshold with the grid too if it varies."""
        kappa, threshold = self.kappa.flatten(1).expand(len(q), -1), self.threshold
        if threshold.shape[2:].numel() == 1:
            return kappa, threshold.flatten(1).expand_as(kappa)
        return kappa, threshold.expand(*kappa.shape, *q.shape[2:])


class Shrunk(NamedTuple):
    y0: Codes
    p: Codes
    Dy0: Tensor
    movement: Tensor | None  # (batch, filters): ‖y0 − old p‖², if that was asked for


class Request(NamedTuple):
    """The work that a back end is asked to do."""

    scales: Scales
    signal: Tensor  # It gives the batch, channels, grid, dtype and device.
    geometry: Geometry = Geometry()
    frame: Window | None = None  # if images are not padded, their place on the grid
    recording: bool = False  # whether autograd records the steps
    eager: bool = True  # whether tensors have values, unlike when torch compiles or transforms
    has_prox: bool = False  # whether ``Shrinkage.prox`` replaces soft thresholding
    has_threshold_maps: bool = False  # whether a threshold varies within a code map
    cell_dtype: torch.dtype | None = None  # asks for codes in 2×2 cells, of this type

    def sizes(self) -> tuple[int, int, int]:
        """Return the batch, the number of filters, and the channels of a filter without stride."""
        channels = self.scales[0].shape[1] * self.geometry.phases
        return len(self.signal), sum([len(scale) for scale in self.scales]), channels

    def is_learning(self) -> bool:
        return self.recording and any(scale.requires_grad for scale in self.scales)

    def is_plain(self) -> bool:
        """Return whether the convolution is periodic, and has no stride, dilation or groups."""
        geometry, size = self.geometry, widest(self.scales)
        plain = geometry.phases == geometry.groups == 1 and geometry.extent(size) == size
        return plain and self.frame is None

    def polyphase(self) -> "Request":
        """Return the same work without stride or dilation. The stride's phases become channels."""
        return self._replace(
            scales=tuple([self.geometry.plain(scale) for scale in self.scales]),
            signal=self.geometry.split(self.signal),
            geometry=Geometry(groups=self.geometry.groups),
        )


class Bank(ABC):
    """A dictionary laid out for one grid. ``choice.py`` picks a subclass by its class methods."""

    name: str
    compiled = False  # whether it runs in the C++ kernel, which the x-step may then use too
    in_place = False  # whether ``shrink`` overwrites the codes and ``p`` that it is given

    @classmethod
    def obstacle(cls, request: Request) -> str | None:
        """Return why this back end cannot do the work, or None if it can."""
        return None

    @classmethod
    def suits(cls, request: Request) -> bool:
        """Return whether ``"auto"`` takes it before the later ones, for work that it can do."""
        return True

    @classmethod
    def working_maps(cls, request: Request) -> float:
        """Return the memory that it needs beside the solver's state, in code maps."""
        return 0

    @classmethod
    def build(cls, request: Request) -> "Bank":
        return cls(request)

    @abstractmethod
    def __init__(self, request: Request) -> None: ...

    @abstractmethod
    def shrink(
        self, codes: Codes, p: Codes, q: Tensor, shrinkage: Shrinkage, measure: bool
    ) -> Shrunk:
        """Correlate, threshold and synthesise, and with ``measure`` report the movement.

        ``codes`` is reused as storage, or by ``prox``.
        """

    def analyse(self, image: Tensor, filters: int) -> Tensor:
        """Return ``Dᵀ image``, as ``(batch, filters, *grid)``."""
        zeros = self.zeros(image, filters)
        return self.join(self.shrink(zeros, zeros, image, no_shrinkage(image, filters), False).y0)

    def synthesise(self, codes: Tensor, like: Tensor) -> Tensor:
        """Return ``D codes``, in the shape of the image ``like``."""
        maps, shrinkage = self.split(codes.contiguous()), no_shrinkage(like, codes.shape[1])
        return self.shrink(maps, maps, torch.zeros_like(like), shrinkage, False).Dy0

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


def no_shrinkage(image: Tensor, filters: int) -> Shrinkage:
    """Return the constants for which a step is linear: ``y0 = p + Dᵀq``."""
    ones = image.new_ones(1, filters, *[1] * (image.ndim - 2))
    return Shrinkage(ones, 0 * ones, 1.0, False)


def relax(old: Tensor, new: Tensor, relaxation: float) -> Tensor:
    return new if relaxation == 1 else torch.lerp(old, new, relaxation)


def squared_distance(a: Tensor, b: Tensor) -> Tensor:
    """Return ``‖a − b‖²`` for each sample and map, with no gradient."""
    return torch.linalg.vector_norm((a.detach() - b.detach()).flatten(2), dim=2).square()
