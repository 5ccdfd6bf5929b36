"""What is restored, and the one interface of everything that restores."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcsc.runtime import working_dtype


class Planes(NamedTuple):
    """Images that are restored independently; every field has one entry for each."""

    images: Tensor  # (batch, channels, height, width), zero where the mask is
    mask: Tensor | None
    psf: Tensor | None  # (batch, 1, h, w), summing to 1
    noise: Tensor | None  # None until it is estimated

    def regrouped(self, channels: int) -> "Planes":
        """With every run of so many channels as an image of its own."""
        shape, copies = (-1, channels, *self.images.shape[2:]), self.images.shape[1] // channels
        mask = None if self.mask is None else self.mask.expand_as(self.images).reshape(shape)
        rest = (None if x is None else x.repeat_interleave(copies, dim=0) for x in self[2:])
        return Planes(self.images.reshape(shape), mask, *rest)

    def to(self, device: torch.device, dtype: torch.dtype) -> "Planes":
        rest = (None if x is None else x.to(device, dtype) for x in self[1:])
        return Planes(self.images.to(device, dtype), *rest)

    def tile(self, images: slice, rows: slice, columns: slice) -> "Planes":
        area = (images, slice(None), rows, columns)
        mask = None if self.mask is None else self.mask.expand_as(self.images)[area]
        return Planes(
            self.images[area], mask, *(None if x is None else x[images] for x in self[2:])
        )


class Footprint(NamedTuple):
    """What restoring one tile takes."""

    maps: int  # working memory, in maps of the size of the padded tile
    padding: int  # pixels added to its height and to its width
    margin: int  # pixels along its edges that come out differently in a larger tile


class Prepared(NamedTuple):
    planes: Planes  # in working units
    finish: Callable[[Tensor], Tensor]  # takes the restored planes back to the caller's units


class Restorer(ABC):
    """A model as ``Deblur`` and ``restore`` use it."""

    own_units = False  # whether ``prepare`` rescales, so that any units and precision will do

    def __init__(self, model: Any) -> None:
        self.model, self.device = model, model.dictionary.device
        self.dtype = working_dtype(model.dictionary.dtype)

    @abstractmethod
    def prepare(self, given: Planes) -> Prepared:
        """Settle all that tiles must agree on, such as units and noise, from the whole images."""

    @abstractmethod
    def footprint(self, planes: Planes) -> Footprint: ...

    @abstractmethod
    def restore(self, planes: Planes) -> Tensor:
        """The sharp version of prepared planes, or of a tile of them."""
